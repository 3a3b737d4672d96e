"""Learns the topology of a network that someone else started."""
