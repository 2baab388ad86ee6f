"""Keeping links right: each node's timing, level and phase."""
