"""Reads the network of a Mininet script or a MiniEdit file, and starts none of it."""
