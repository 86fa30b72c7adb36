"""Calling a simulator for a study, so that no run is lost."""
