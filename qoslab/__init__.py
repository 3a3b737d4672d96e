"""Bandwidth guarantees for an OpenFlow network, from one command."""
