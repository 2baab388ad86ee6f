"""Bringing a lab up: keys, the control plane, local agents, the air and the radio."""
