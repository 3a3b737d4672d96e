"""The queues of a real switch port, in a lab or in someone else's network."""
