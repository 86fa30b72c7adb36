"""A study's records, and the file that keeps them."""
