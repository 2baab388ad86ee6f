"""Rounds on the air of any lab: when each frame goes, and the collision that comes back."""
