"""The path computation element (PCE): it chooses a path, and has the link owners book it."""
