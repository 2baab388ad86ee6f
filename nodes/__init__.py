"""The receiving side: the responder, the agent process around it, and its deployment."""
