"""Reliability-based design optimization with adaptive Kriging, as a BoTorch extension."""

from botorch_qrbdo import acquisition, analysis, optim, plots, report, selection, simulators, test_problems
from botorch_qrbdo._assessment.verdict.index_bounds import index_bounds
from botorch_qrbdo._minimize import minimize, reliability
from botorch_qrbdo._models.fit_kriging import fit_kriging
from botorch_qrbdo._problem.conditional import Conditional
from botorch_qrbdo._problem.definitions import Constraint, DesignVariable, RandomCost, System
from botorch_qrbdo._problem.distributions import Gumbel, LogNormal, Normal, Truncated, Uniform, Weibull
from botorch_qrbdo._problem.problem import Problem
from botorch_qrbdo._quantiles.bounds import quantile_bounds
from botorch_qrbdo._runs import Collapse
from botorch_qrbdo._strategies.strategy import Strategy
from botorch_qrbdo._study.result import Result
from botorch_qrbdo._study.study import Study

__all__ = [
    "Collapse",
    "Conditional",
    "Constraint",
    "DesignVariable",
    "Gumbel",
    "LogNormal",
    "Normal",
    "Problem",
    "RandomCost",
    "Result",
    "Strategy",
    "Study",
    "System",
    "Truncated",
    "Uniform",
    "Weibull",
    "acquisition",
    "analysis",
    "fit_kriging",
    "index_bounds",
    "minimize",
    "optim",
    "plots",
    "quantile_bounds",
    "reliability",
    "report",
    "selection",
    "simulators",
    "test_problems",
]
