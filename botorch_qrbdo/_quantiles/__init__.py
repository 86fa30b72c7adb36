"""Samples and a model in, quantiles and their bounds out."""
