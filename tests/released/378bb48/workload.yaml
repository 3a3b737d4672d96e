version: 1
seed: 7
duration: 8s
warm_up: 1s
traffic:
  - {arrivals: 1/s, holding: 5s, rate: 2M, hotspots: {bob: 50%}, max_delay: 50ms, max_loss: 1%}
  - {arrivals: 1/s, holding: [2s, 4s], rate: 100k, frame: 214, reverse: 64k, priority: 2,
     demands: {alice: {dave: 3, gina: 1}}}
  - {sources: 0.5, gap: 3s, size: 2 Mbit, rate: 3M, on: 5ms, off: 15ms, reserve: 1500k, class: af1}
  - {arrivals: 1/s, holding: 1s, rate: 1M, protocol: tcp, reserve: no}
