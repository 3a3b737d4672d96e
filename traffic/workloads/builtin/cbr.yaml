# Table 4 of Ling, Phang, Ang and Lim. They give no packet size, so the frames are full.
version: 1
duration: 180s
warm_up: 8s
traffic:
  - {sources: 12, rate: 0.4M, size: 2 Mbit, gap: 3s, class: ef}
