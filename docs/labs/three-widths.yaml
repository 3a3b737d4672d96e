# Three paths from S to T. A longer path has more bandwidth.
reservable: 100%
links:
  - {ends: [S, X], capacity: 3M}
  - {ends: [X, T], capacity: 10M}
  - {ends: [S, A], capacity: 10M}
  - {ends: [A, X], capacity: 10M}
  - {ends: [S, B], capacity: 11M}
  - {ends: [B, C], capacity: 11M}
  - {ends: [C, D], capacity: 11M}
  - {ends: [D, T], capacity: 11M}
