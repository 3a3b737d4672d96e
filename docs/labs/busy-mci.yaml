title: Five algorithms on a busy backbone
topology: mci
workload:
  duration: 50s
  warm_up: 20s
  traffic:
    - {arrivals: 20/s, holding: 10s, rate: 400k}
loads: [1, 2.5]
seeds: 1
compare: [min-hop, widest-shortest, shortest-widest, mix, priced]
