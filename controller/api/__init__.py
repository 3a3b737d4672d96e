"""The HTTP API that every broker serves."""
