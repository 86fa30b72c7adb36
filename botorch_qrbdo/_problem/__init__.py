"""Variables, laws, constraints, sampling and the augmented space."""
