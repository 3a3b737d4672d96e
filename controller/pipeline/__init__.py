"""What the switches should hold, and the difference from what they do. No I/O."""
