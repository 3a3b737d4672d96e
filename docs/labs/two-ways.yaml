# Two paths from S to T. In overload, the direct link drops packets and the longer path delays them.
links:
  - {ends: [S, T], capacity: 2M, buffer: 15ms}
  - {ends: [S, X], capacity: 2M, buffer: 2s}
  - {ends: [X, T], capacity: 2M}
switches: [S, T, X]
