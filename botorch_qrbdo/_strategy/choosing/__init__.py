"""Where runs go: those that narrow bounds, and those that look where none has been."""
