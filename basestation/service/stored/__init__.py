"""The data folder: the trial database, and what is read out of it."""
