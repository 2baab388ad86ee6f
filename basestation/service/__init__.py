"""`testbed serve`: a web process and a radio process, which meet in one SQLite file."""
