"""The numbers that come from counting, and not from theory. `scripts/corrections` derives each."""

CROWDING = 1.1
"""Delays and drifts raise a large code's variances this much more than random columns would."""
COMPRESSION_CAUTION = 1.4
"""A cubic fits compression only roughly, so that term's error is taken as this much larger.

False ACKs alone ask for 2.0, and that is what the script derives. But caution also leaves silent
nodes uncertain: with 64 nodes, 2.0 makes 3 % of rounds inexact, and 1.4 under 1 %. The price is
that under strong compression a setting of 1e-5 can give several times as many false ACKs.
docs/measurements.md has the counts.
"""
FILTER_EXCESS = 1.8
"""The most by which a whitening filter is assumed to raise a variance, beyond what shows."""
