# The sources of Phang, Ling and Ang: 19 on each host, so 361 on mci for their 360. They do not
# say how these divide, so each class has a fifth, half of them CBR and half on-off VBR. A VBR
# call averages 0.25M and books twice that, which its bursts need to pass the meter.
version: 1
duration: 180s
warm_up: 15s
traffic:
  - {sources: 1.9, rate: 0.2M, size: 2 Mbit, gap: 3s, class: ef}
  - {sources: 1.9, rate: 0.2M, size: 2 Mbit, gap: 3s, class: af3}
  - {sources: 1.9, rate: 0.2M, size: 2 Mbit, gap: 3s, class: af2}
  - {sources: 1.9, rate: 0.2M, size: 2 Mbit, gap: 3s, class: af1}
  - {sources: 1.9, rate: 0.2M, size: 2 Mbit, gap: 3s, reserve: no}
  - {sources: 1.9, rate: 1M, on: 5ms, off: 15ms, size: 2 Mbit, gap: 3s, reserve: 0.5M, class: ef}
  - {sources: 1.9, rate: 1M, on: 5ms, off: 15ms, size: 2 Mbit, gap: 3s, reserve: 0.5M, class: af3}
  - {sources: 1.9, rate: 1M, on: 5ms, off: 15ms, size: 2 Mbit, gap: 3s, reserve: 0.5M, class: af2}
  - {sources: 1.9, rate: 1M, on: 5ms, off: 15ms, size: 2 Mbit, gap: 3s, reserve: 0.5M, class: af1}
  - {sources: 1.9, rate: 1M, on: 5ms, off: 15ms, size: 2 Mbit, gap: 3s, reserve: no}
