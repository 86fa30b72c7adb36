"""Adapters for functions and external programs."""
