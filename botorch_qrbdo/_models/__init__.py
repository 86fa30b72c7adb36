"""Kriging as BoTorch models, and fast predictions from any BoTorch model."""
