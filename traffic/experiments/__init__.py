"""The experiment engine: sweeps of simulated and lab trials, and their reports."""
