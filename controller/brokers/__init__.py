"""The parent and child bandwidth brokers, and their protocol. No I/O."""
