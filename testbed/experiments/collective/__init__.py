"""`air.broadcast` and `air.sum`. They are made of ordinary rounds, and so work on any air."""

from testbed.experiments.collective.calls import Collectives as Collectives
