"""Run an experiment's `run` again, on a recording in place of a lab."""
