"""The first-order reliability method, and the design loops built on it."""
