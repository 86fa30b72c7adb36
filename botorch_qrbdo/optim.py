"""Optimizers that know nothing of Kriging."""

from botorch_qrbdo._search.cmaes import OnePlusOneCMAES

__all__ = ["OnePlusOneCMAES"]
