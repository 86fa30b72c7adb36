"""Quantiles and their bounds, from samples and a model."""
