"""Reliability-based design optimization with adaptive Kriging, as a BoTorch extension."""

from botorch_qrbdo._problem.definitions import Constraint, DesignVariable, RandomCost, System
from botorch_qrbdo._problem.distributions import Gumbel, LogNormal, Normal, Truncated, Uniform, Weibull
from botorch_qrbdo._problem.problem import Problem
