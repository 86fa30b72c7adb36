"""Rules that choose points among candidates, given an acquisition function's scores."""

from botorch_qrbdo._strategy.selection import best_points, weighted_kmeans

__all__ = ["best_points", "weighted_kmeans"]
