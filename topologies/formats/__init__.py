"""One module for each way of writing a network down. All but our own fill in a `Sketch`."""
