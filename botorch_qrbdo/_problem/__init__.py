"""A problem as it is stated: its variables, laws, constraints and augmented space."""
