"""The fast lab: a trial in one process, on a model of the radios that renders no frames."""
