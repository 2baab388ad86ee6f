"""The release's number. testbed/plugins/identity.py tells states of the code apart."""

__version__ = "0.4.0"
