"""The head-end: a reservation's life, at the broker of its source's area."""
