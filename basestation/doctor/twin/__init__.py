"""`doctor --twin`: measure a lab, and write it as a simulation. See docs/reference/twin.md."""
