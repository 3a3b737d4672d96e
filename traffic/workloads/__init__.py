"""The calls that are offered to a network: generated, or read from a trace."""
