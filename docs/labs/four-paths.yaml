# Gives the four paths from A to E of Figure 2 of Mondal, Sharma, Banerjee and Kuzmanovic.
reservable: 100%
switches: [A, B, C, D, E, F, G]
links:
  - {ends: [A, B], delay: 1ms, capacity: 10M}
  - {ends: [B, C], delay: 3ms, capacity: 10M}
  - {ends: [C, E], delay: 6ms, capacity: 5M}
  - {ends: [C, F], delay: 8ms, capacity: 8M}
  - {ends: [F, E], delay: 9ms, capacity: 8M}
  - {ends: [B, D], delay: 5ms, capacity: 10M}
  - {ends: [D, E], delay: 10ms, capacity: 7M}
  - {ends: [D, G], delay: 44ms, capacity: 10M}
  - {ends: [G, E], delay: 50ms, capacity: 10M}
