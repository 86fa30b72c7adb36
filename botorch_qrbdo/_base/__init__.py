"""Small helpers, and simulator runs as plain data."""
