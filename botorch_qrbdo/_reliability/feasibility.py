"""When a constraint counts as met, for an assessment and a search alike."""

FEASIBLE = 1e-3  # the largest violation that is allowed, of a constraint that is scaled to order one
