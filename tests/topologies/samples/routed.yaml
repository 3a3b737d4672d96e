# An office and a lab behind a router each, and two subnets whose gateways nobody owns.
links:
  - {ends: [west, east], capacity: 3M}
hosts:
  - {name: ann, switch: west, ip: 10.1.0.10/24, gateway: 10.1.0.1}
  - {name: bob, switch: west, ip: 10.2.0.10/24, gateway: 10.2.0.1}
  - {name: r1, switch: east, ip: 10.1.0.1/24}
  - {name: r1-eth1, switch: east, ip: 10.9.0.1/30, node: r1}
  - {name: r2, switch: east, ip: 10.9.0.2/30}
  - {name: r2-eth1, switch: east, ip: 10.2.0.1/24, node: r2}
  - {name: cat, switch: west, ip: 10.3.0.10/24, gateway: 10.3.0.1}
  - {name: dan, switch: east, ip: 192.168.4.10/24, gateway: 192.168.4.1}
  - {name: eve, switch: east, ip: 10.3.0.11/24}
