# Two ways from S to T. When it is overloaded, the direct link drops and the way round delays.
links:
  - {ends: [S, T], capacity: 2M, buffer: 15ms}
  - {ends: [S, X], capacity: 2M, buffer: 2s}
  - {ends: [X, T], capacity: 2M}
switches: [S, T, X]
