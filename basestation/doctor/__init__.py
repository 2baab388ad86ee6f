"""`testbed doctor`: drivers, devices, links and timing, in the order in which they matter."""
