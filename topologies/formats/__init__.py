"""One module for each topology file format. All but the native format fill in a `Sketch`."""
