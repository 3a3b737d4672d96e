version: 2
seed: 7
duration: 8s
warm_up: 1s
traffic:
  - {arrivals: 1/s, holding: 5s, rate: 2M, hotspots: {bob: 50%}, max_delay: 50ms, max_loss: 1%}
  - {arrivals: 1/s, holding: [2s, 4s], rate: 100k, frame: 214, reverse: 64k, priority: 2,
     demands: {alice: {dave: 3, gina: 1}}}
  - {sources: 0.5, gap: 3s, size: 2 Mbit, rate: 3M, on: 5ms, off: 15ms, reserve: 1500k, class: af1}
  - {arrivals: 1/s, holding: 1s, rate: 1M, protocol: tcp, reserve: no}
  - {arrivals: 0.5/s, holding: 3s, profile: g711, max_delay: 150ms, demands: {alice: {bob: 1}}}
  - {arrivals: 0.5/s, holding: 3s, rate: 300k, burst: 3kB, max_frame: 500B, max_delay: 90ms,
     demands: {dave: {carol: 1}}}
