version: 1
name: two-triangles
reservable: 80%
queues: priority
switches:
  - {name: A, dpid: 0x1a, place: [4.9, 52.4]}
  - B
  - C
  - D
  - E
  - F
  - G
links:
  - {ends: [A, B], capacity: 10M, delay: 1ms, area: 1, ports: [7, 48]}
  - {ends: [B, C], capacity: 10M, delay: 1ms, area: 1, buffer: 100ms}
  - {ends: [A, C], capacity: 12M, delay: 3ms, area: 1}
  - {ends: [C, D], capacity: 20M, delay: 5ms}
  - {ends: [B, E], capacity: 15M, delay: 5ms, loss: 0.1%}
  - {ends: [D, E], capacity: 10M, area: 2}
  - {ends: [E, F], capacity: 10M, area: 2}
  - {ends: [D, F], capacity: 12M, area: 2}
  - {ends: [F, G], capacity: 5 Mbit/s, area: 2}
hosts:
  - {name: alice, switch: A, ip: 10.0.0.1, mac: "02:00:00:00:aa:01", port: 9, trust_dscp: yes}
  - {name: bob, switch: F, capacity: 4M}
  - {name: carol, switch: C}
  - {name: dave, switch: D}
  - {name: gina, switch: G}
demands:
  - {src: alice, dst: bob, rate: 1M}
