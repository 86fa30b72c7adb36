"""Optimizers that know nothing of Kriging."""

from botorch_qrbdo.optim._cmaes import OnePlusOneCMAES

__all__ = ["OnePlusOneCMAES"]
