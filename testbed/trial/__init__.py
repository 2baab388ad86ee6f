"""One trial on any lab: its experiment, and the keeping of its record."""
