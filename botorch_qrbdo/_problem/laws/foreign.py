"""Laws of SciPy, of torch and of users: as they are given, and mended where that is slow or saturates."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor
from torch.distributions import CumulativeDistributionTransform

from botorch_qrbdo._base.arguments import as_double, n_values
from botorch_qrbdo._problem.laws.inversion import (
    STALL,
    TRIAL_SCORES,
    falls_short,
    has_stalled,
    levels_to,
    mended_values,
)
from botorch_qrbdo._problem.laws.quantile_table import Axis, QuantileTable, table_of_cdf, table_of_density
from botorch_qrbdo._problem.laws.scores import (
    FARTHEST,
    SMALLEST_COMPLEMENT,
    SMALLEST_TAIL,
    normal_cdf,
    scores_from_tails,
)

# What a law raises for a method that it lacks, or for an argument that it cannot take.
LAW_ERRORS = (ArithmeticError, AttributeError, RuntimeError, StopIteration, TypeError, ValueError)

# The normal score beyond which one minus a CDF can no longer tell tail probabilities apart.
_LAST_RESOLVED = 7.9
# A value counts as at the end of the support if it is this near, as a share of the width of the law's body.
_AT_END = 1e-6
# The normal score out to which a discrete law is tabulated, which is as far as any box reaches.
_LAST_COUNT_SCORE = 7.0
# The most counts in that table. SciPy sums the probabilities afresh for each, so the time grows as the square.
_MOST_COUNTS = 2000
_FORMULAS = [f"_{name}_formula" for name in ("cdf", "ccdf", "logcdf", "logccdf", "icdf", "iccdf")]


def _method(law: Any, *names: str) -> Any:
    return next(getattr(law, name) for name in names if hasattr(law, name))


def _is_newer(law: Any, kind: str) -> bool:
    """Whether `law` is of SciPy's newer class named `kind`, which SciPy does not export."""
    return any(base.__name__ == kind for base in type(law).__mro__)


def is_scipy_discrete(law: Any) -> bool:
    """Whether `law` is one of SciPy's discrete ones, older or newer."""
    return _is_newer(law, "DiscreteDistribution") or isinstance(getattr(law, "dist", None), scipy.stats.rv_discrete)


def upper_quantiles(law: Any, tail: np.ndarray) -> np.ndarray:
    """The values of a SciPy law that leave the probability `tail` above them."""
    try:
        return _method(law, "isf", "iccdf")(tail)
    except TypeError:  # SciPy 1.17 fails so in the far tail of a newer law that has no formula for it
        return _method(law, "ppf", "icdf")(1 - tail.clip(SMALLEST_COMPLEMENT))


def tail_of(law: Any, side: int, values: np.ndarray) -> np.ndarray:
    """The probability of a SciPy law up to `values` for a `side` of -1, and above them for 1."""
    if _is_newer(law, "DiscreteDistribution"):  # SciPy's newer laws interpolate between counts
        values = np.floor(values)
    if side < 0:
        return law.cdf(values)
    return _method(law, "sf", "ccdf")(values) if hasattr(law, "sf") or hasattr(law, "ccdf") else 1 - law.cdf(values)


def _inherits(law: Any, base: type, *methods: str) -> bool:
    """Whether `law` is of SciPy's older `base` class, and has only its generic `methods`."""
    family = type(getattr(law, "dist", law))
    return issubclass(family, base) and all(getattr(family, name) is getattr(base, name) for name in methods)


def seeks_each_quantile(law: Any) -> bool:
    """Whether `law` is one of SciPy's older continuous ones, for which it finds one root at a time."""
    return _inherits(law, scipy.stats.rv_continuous, "ppf", "_ppf")


def _integrates_its_density(law: Any) -> bool:
    """Whether SciPy has only quadrature for the CDF of `law`, or of a law from which it is made."""
    if isinstance(law, scipy.stats.Mixture):
        return any(map(_integrates_its_density, law.components))
    if _is_newer(law, "TransformedDistribution"):
        return _integrates_its_density(getattr(law, "_dist", None))
    if _is_newer(law, "ContinuousDistribution") and hasattr(law, "_overrides"):
        return not any(map(law._overrides, _FORMULAS))  # noqa: SLF001
    return _inherits(law, scipy.stats.rv_continuous, "cdf", "_cdf", "ppf", "_ppf")


class GivenLaw:
    """A law of one variable, evaluated at normal scores by its own methods."""

    def __init__(self, law: Any) -> None:
        self.law = law
        self._is_torch = isinstance(law, torch.distributions.Distribution)

    @property
    def size(self) -> int:
        """The number of variables that the law describes."""
        if self._is_torch:
            return (self.law.batch_shape + self.law.event_shape).numel()
        return n_values(_method(self.law, "ppf", "icdf")(np.array([0.5])))

    @cached_property
    def is_discrete(self) -> bool:
        """Whether the law's median has a probability of its own."""
        # SciPy's newer continuous laws have a pmf too, which recurses without end once they are transformed.
        if _is_newer(self.law, "ContinuousDistribution"):
            return False
        return hasattr(self.law, "pmf") and bool(self.law.pmf(_method(self.law, "ppf", "icdf")(0.5)) > 0)

    @property
    def has_cdf(self) -> bool:
        """Whether the law has a CDF against which its quantiles can be checked."""
        try:
            self.tail(-1, np.array(self.body))
        except LAW_ERRORS:
            return False
        return True

    @cached_property
    def support(self) -> tuple[float, float]:
        """The ends between which the law declares its values to lie."""
        ends: Any = (-math.inf, math.inf)
        with suppress(*LAW_ERRORS):
            if self._is_torch:
                ends = [
                    getattr(self.law.support, f"{k}_bound", e) for k, e in zip(("lower", "upper"), ends, strict=True)
                ]
            elif isinstance(getattr(self.law, "dist", None), type(scipy.stats.vonmises)):
                # SciPy repeats this density around the circle, but its quantiles lie within one turn.
                ends = scipy.stats.vonmises_line.support(*self.law.args, **self.law.kwds)
            else:
                ends = self.law.support()
        lower, upper = (as_double(end).item() for end in ends)
        return lower, upper

    @cached_property
    def body(self) -> tuple[float, float, float]:
        """The law's own quantiles at scores of -1, 0 and 1."""
        low, median, high = self._own_values(as_double([-1.0, 0.0, 1.0])).tolist()
        return low, median, high

    @property
    def spread(self) -> float:
        """The width of the body, or one if the body is a single value."""
        return self.body[2] - self.body[0] or 1.0

    def values_at(self, scores: Tensor) -> Tensor:
        """The quantiles at normal `scores`."""
        return self._own_values(scores)

    def _own_values(self, scores: Tensor) -> Tensor:
        if self._is_torch:
            # One-dimensional at least, or float32 parameters would decide the precision.
            levels = normal_cdf(scores).clamp(1e-16, 1 - 1e-16).reshape(-1)
            # Rounding takes some of torch's quantiles just outside the support, where the law refuses them.
            return self.law.icdf(levels).reshape(scores.shape).to(scores).clamp(*self.support)
        tail = normal_cdf(-scores.abs()).clamp_min(SMALLEST_TAIL).cpu().numpy()
        if self.is_discrete:  # SciPy subtracts these tails from one, and gives NaN or -1 for smaller ones.
            tail = tail.clip(SMALLEST_COMPLEMENT)
        low = (scores < 0).cpu().numpy()
        values = self._quantiles(tail, low)
        lost = ~np.isfinite(values)
        if lost.any():  # Some continuous laws also subtract the tail from one, and give infinity.
            values[lost] = self._quantiles(tail[lost].clip(SMALLEST_COMPLEMENT), low[lost])
        return as_double(values).to(scores)

    def _quantiles(self, tail: np.ndarray, low: np.ndarray) -> np.ndarray:
        """The values that leave the probability `tail` below them where `low`, and elsewhere above them."""
        values = np.empty_like(tail)
        values[low] = _method(self.law, "ppf", "icdf")(tail[low])
        values[~low] = upper_quantiles(self.law, tail[~low])
        return values

    def scores_of(self, values: Tensor) -> Tensor:
        """The inverse of `values_at`."""
        if self._is_torch:
            inside = values.reshape(-1).clamp(*self.values_at(values.new_tensor([-8.0, 8.0])))
            below = self.law.cdf(inside).reshape(values.shape).to(values)
            return scores_from_tails(below, 1 - below)
        below, above = (as_double(self.tail(side, values.cpu().numpy())) for side in (-1, 1))
        return scores_from_tails(below, above).to(values)

    def tail(self, side: int, values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The probability up to `values` for a `side` of -1, and above them for 1. All `rows` have the same law."""
        if not self._is_torch:
            return np.asarray(tail_of(self.law, side, values), dtype=np.float64)
        below = _as_array(self.law.cdf(as_double(values).clamp(*self.support)))
        return below if side < 0 else 1 - below

    def _values(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # A trial may go farther than the study will.
            return _as_array(self.values_at(as_double(scores)))

    def falls_short_at(self, scores: np.ndarray) -> np.ndarray:
        """Whether (`N`) the CDF shows the quantile at each of `scores` (`N`) to lie too near the body."""
        try:
            return falls_short(self.tail, scores, self._values(scores), self.spread)
        except LAW_ERRORS:
            return np.zeros(len(scores), dtype=bool)

    def stalls_at(self, scores: np.ndarray) -> np.ndarray:
        """Whether (`N`) the quantiles have stopped moving outwards at each of `scores` (`N`)."""
        return has_stalled(scores, self._values(scores), self._values(scores - STALL * np.sign(scores)))

    def saturates_at(self, scores: np.ndarray) -> np.ndarray:
        """Whether (`N`) the quantiles at `scores` (`N`) have stopped short of any bound or atom.

        Quantiles that disagree with the CDF but keep moving outwards pass, since it is then the CDF that is crude.
        """
        stalled = self.stalls_at(scores)
        if not stalled.any():
            return stalled
        return stalled & (self.falls_short_at(scores) | self._is_past_precision(scores))

    def _is_past_precision(self, scores: np.ndarray) -> np.ndarray:
        """Whether (`N`) the CDF, too, may have rounded off the tail at `scores` (`N`), so that it shows no bound."""
        ends = np.where(scores < 0, *self.support)
        at_end = np.abs(self._values(scores) - ends) < _AT_END * self.spread
        return (np.abs(scores) > _LAST_RESOLVED) & ~at_end & (not self.is_discrete)


def _as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


class _InvertedLaw(GivenLaw):
    """A law whose quantiles are the roots of its CDF wherever its own fall short."""

    def values_at(self, scores: Tensor) -> Tensor:
        own = self._own_values(scores)
        try:
            flat_scores, flat_values = _as_array(scores).ravel(), _as_array(own).ravel()
            values = mended_values(
                self.tail, flat_scores, flat_values, self.body[1], self.spread, discrete=self.is_discrete
            )
        except LAW_ERRORS:  # The CDF refuses values out there, so `saturates_at` judges the law.
            return own
        return as_double(values).reshape(scores.shape).to(scores)


class _TabulatedLaw(GivenLaw):
    """A continuous law that is read from a table."""

    def __init__(self, law: Any, table: QuantileTable) -> None:
        super().__init__(law)
        self._table = table

    def values_at(self, scores: Tensor) -> Tensor:
        return as_double(self._table.values(_as_array(scores))).to(scores)

    def scores_of(self, values: Tensor) -> Tensor:
        return as_double(self._table.scores(_as_array(values))).to(values)

    def saturates_at(self, scores: np.ndarray) -> np.ndarray:
        beyond = np.abs(scores) > self._table.reach + STALL
        return beyond & (_has_no_atoms(self.law) | self._is_past_precision(scores))


class _CountedLaw(GivenLaw):
    """A discrete law whose quantiles are looked up among its CDF's values at whole `counts`."""

    def __init__(self, law: Any, counts: np.ndarray) -> None:
        super().__init__(law)
        self._counts, self._levels = counts, np.maximum.accumulate(law.cdf(counts))

    def _quantiles(self, tail: np.ndarray, low: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._levels, np.where(low, tail, 1 - tail))
        values = np.asarray(self._counts.take(places, mode="clip"))
        unlisted = (places == 0) | (places == len(self._counts))  # The first count also stands for all smaller ones.
        if unlisted.any():
            values[unlisted] = super()._quantiles(tail[unlisted], low[unlisted])
        return values


def _has_no_atoms(law: Any) -> bool:
    """Whether a continuous `law` is of one of SciPy's own families. A user's CDF may jump on purpose."""
    return type(getattr(law, "dist", None)).__module__.startswith("scipy.")


def mended(law: Any, *, far_out: bool = False) -> GivenLaw:
    """`law` in a form that is quick, and right in both tails if possible. A law that is both keeps its own values.

    The choice rests on the law's class and values, never on a clock, so that studies repeat exactly. With `far_out`,
    the law is used beyond the scores at which it is tried here, so every quantile is checked against the CDF.
    """
    law = _unclipped(law)
    given = GivenLaw(law)
    if seeks_each_quantile(law) or _integrates_its_density(law):
        table = _best_table(given)
        if table is not None:
            return _TabulatedLaw(law, table)
    if not far_out and not given.falls_short_at(TRIAL_SCORES).any():
        return _counted(given) if _inherits(law, scipy.stats.rv_discrete, "ppf", "_ppf", "isf", "_isf") else given
    inverted = _InvertedLaw(law)
    with suppress(*LAW_ERRORS):
        if hasattr(law, "pdf") and not given.is_discrete and inverted.saturates_at(levels_to(FARTHEST)).any():
            table = _table(given, partial(table_of_density, density=law.pdf))
            if table is not None:
                return _TabulatedLaw(law, table)
    return inverted


def _best_table(given: GivenLaw) -> QuantileTable | None:
    """A table from the CDF, which misses no atom or narrow peak; or from the density, if the CDF loses a tail."""
    table = None
    if not _integrates_its_density(given.law):
        table = _table(given, partial(table_of_cdf, cdf=partial(given.tail, -1), complement=partial(given.tail, 1)))
    if table is None or (table.reach < FARTHEST and _has_no_atoms(given.law)):
        return _table(given, partial(table_of_density, density=given.law.pdf)) or table
    return table


def _table(given: GivenLaw, build: Callable[[Axis], QuantileTable | None]) -> QuantileTable | None:
    with suppress(*LAW_ERRORS), np.errstate(all="ignore"):
        (lower, upper), (low, _, high) = given.support, given.body
        if lower < low < high < upper:
            return build(Axis(lower, upper, given.body))
    return None


def _counted(given: GivenLaw) -> GivenLaw:
    with suppress(*LAW_ERRORS):
        first, last = given.values_at(as_double([-_LAST_COUNT_SCORE, _LAST_COUNT_SCORE])).tolist()
        if first.is_integer():
            return _CountedLaw(given.law, np.arange(first - 1, min(last, first + _MOST_COUNTS) + 1))
    return given


def _unclipped(law: Any) -> Any:
    """`law`, with a float64 copy of any torch Gumbel law in it, which cuts its tails off at its dtype's precision."""
    if type(law) is torch.distributions.Gumbel and law.loc.dtype != torch.float64:
        return torch.distributions.Gumbel(law.loc.double(), law.scale.double(), validate_args=False)
    if isinstance(law, torch.distributions.TransformedDistribution):
        law = copy.copy(law)
        law.base_dist = _unclipped(law.base_dist)
        law.transforms = [_unclipped(transform) for transform in law.transforms]
    elif isinstance(law, torch.distributions.Transform) and isinstance(law.inv, CumulativeDistributionTransform):
        return CumulativeDistributionTransform(_unclipped(law.inv.distribution)).inv
    return law
