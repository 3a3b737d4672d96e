"""The link owner: the bookings, labels and measurements of the links in its area."""
