"""Sockets, TLS, and the connections between brokers and agents."""
