"""The quantiles, indices and verdicts of one design on a surrogate."""
