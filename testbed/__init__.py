"""What nodes and basestation share: codes, signal processing, radios and the simulator."""

__version__ = "0.1.0"
