"""`testbed sweep`: error rates over a grid of settings, to CSV and plots."""
