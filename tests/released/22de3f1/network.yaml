version: 2
name: two-triangles
reservable: 80%
queues: priority
budgets: [20ms, 50ms, 120ms]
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
  - {ends: [C, D], capacity: 20M, delay: 5ms, budgets: [6ms, 30ms]}
  - {ends: [B, E], capacity: [15M, 11M], delay: 5ms, loss: 0.1%}
  - {ends: [D, E], capacity: 10M, area: 2}
  - {ends: [E, F], capacity: 10M, area: 2}
  - {ends: [D, F], capacity: 12M, area: 2}
  - {ends: [F, G], capacity: 5 Mbit/s, area: 2}
hosts:
  - {name: alice, switch: A, ip: 10.0.0.1, mac: "02:00:00:00:aa:01", port: 9, trust_dscp: yes}
  - {name: bob, switch: F, capacity: [4M, 3M]}
  - {name: carol, switch: C}
  - {name: dave, switch: D}
  - {name: gina, switch: G, ip: 10.0.0.5/24, routes: [{to: 10.2.0.0/24, via: 10.0.0.6}]}
  - {name: rita, switch: B, ip: 10.0.0.6/24, router: yes}
  - {name: rita-eth1, switch: E, ip: 10.2.0.1/24, node: rita}
  - {name: erin, switch: E, ip: 10.2.0.10/24, gateway: 10.2.0.1, more_ips: [10.2.0.11/24]}
demands:
  - {src: alice, dst: bob, rate: 1M}
