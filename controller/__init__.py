"""Bandwidth brokers: routing, admission, the switch pipeline, and the process that runs them."""
