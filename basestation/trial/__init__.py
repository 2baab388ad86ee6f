"""Trials: runs of rounds, steered by what the decoder measures and scored by the nodes' word."""
