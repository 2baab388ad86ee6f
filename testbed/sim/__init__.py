"""The simulated air. Nothing here knows of frames, codes or trials."""
