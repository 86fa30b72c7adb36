"""Which runs come next, or why to stop."""
