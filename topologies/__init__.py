"""The network model, its files, the built-in networks and the Mininet lab."""
