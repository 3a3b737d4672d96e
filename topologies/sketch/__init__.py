"""What the readers of other tools' files fill in, and the values that they share."""
