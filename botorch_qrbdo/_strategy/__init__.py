"""The choice of the next runs, or of the reason to stop."""
