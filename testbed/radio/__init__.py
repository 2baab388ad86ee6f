"""The `Radio` protocol and the backends behind it. Nothing here knows of frames or codes."""
