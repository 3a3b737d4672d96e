# Table 2 of Ling, Phang, Ang and Lim, "Multi-area QoS provisioning using hierarchical
# bandwidth brokers architecture". D and H are the border switches.
version: 1
name: hbb-example
reservable: 100%
switches: [A, B, C, D, E, F, G, H, I, J, K, L]
links:
  - {ends: [A, B], capacity: 8M, area: 1}
  - {ends: [A, C], capacity: 6M, area: 1}
  - {ends: [B, C], capacity: 1M, area: 1}
  - {ends: [B, D], capacity: 1M, area: 1}
  - {ends: [C, D], capacity: 8M, area: 1}
  - {ends: [D, E], capacity: 4M, area: 0}
  - {ends: [D, F], capacity: 8M, area: 0}
  - {ends: [E, F], capacity: 8M, area: 0}
  - {ends: [E, G], capacity: 4M, area: 0}
  - {ends: [E, H], capacity: 6M, area: 0}
  - {ends: [F, G], capacity: 1M, area: 0}
  - {ends: [G, H], capacity: 8M, area: 0}
  - {ends: [H, I], capacity: 8M, area: 2}
  - {ends: [H, K], capacity: 4M, area: 2}
  - {ends: [I, J], capacity: 8M, area: 2}
  - {ends: [I, K], capacity: 6M, area: 2}
  - {ends: [I, L], capacity: 1M, area: 2}
  - {ends: [J, L], capacity: 8M, area: 2}
