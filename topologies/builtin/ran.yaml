# The radio access network of Krasser, Owen, Grimminger, Huth and Sokol. Theirs was only a figure,
# but 60 LSPs at three a pair means five edge routers, and a ring round the gateway gives every
# pair three disjoint paths. 10 Mbit/s roughly fits their Table 3.
version: 1
name: ran
reservable: 90%
queues: wrr
links:
  - {ends: [EGW, ER0], capacity: 10M}
  - {ends: [EGW, ER1], capacity: 10M}
  - {ends: [EGW, ER2], capacity: 10M}
  - {ends: [EGW, ER3], capacity: 10M}
  - {ends: [ER0, ER1], capacity: 10M}
  - {ends: [ER1, ER2], capacity: 10M}
  - {ends: [ER2, ER3], capacity: 10M}
  - {ends: [ER3, ER0], capacity: 10M}
