"""The search for the cheapest design on a surrogate. It chooses no run."""
