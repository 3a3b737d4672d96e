"""Traffic: what is offered to a network, and what is measured of it."""
