"""Real senders and receivers on a lab's hosts, all in one process."""
