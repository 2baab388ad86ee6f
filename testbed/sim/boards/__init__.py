"""Emulated boards on the simulated air, for the real drivers to talk to."""
