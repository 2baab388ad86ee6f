"""The receiving side: the responder, the agent process around it, and its deployment."""

STARTED = "started"
"""An agent logs this once it has loaded, and its supervisor waits for it."""
