"""Kriging models and their fits. They know nothing of a problem."""
