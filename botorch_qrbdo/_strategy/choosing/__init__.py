"""The placing of runs: to narrow bounds, or to look where no run has been."""
