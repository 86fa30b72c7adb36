"""Acquisition functions, which score the places where a run could be made."""
