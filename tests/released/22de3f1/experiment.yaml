version: 1
title: Two triangles
topology: {name: network.yaml, scale: 10M}
workload: workload.yaml
run: simulated
loads: [1, 2]
scale: rate
seeds: 2
compare:
  - min-hop
  - {name: OSPF, policy: none}
  - {routing: widest-shortest, cache: no, strict_areas: yes}
