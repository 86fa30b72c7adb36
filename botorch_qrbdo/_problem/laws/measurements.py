"""Warnings about arrays in the environment that may be something other than independent measurements."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from botorch_qrbdo._problem.laws.distributions import IF_CASES, Truncated
from botorch_qrbdo._problem.laws.inputs import AugmentedSpace, InputLaw, is_by_pairs
from botorch_qrbdo._problem.reading.labels import brief

# The most load cases that people list by hand. A longer list is taken for cases only if it is evenly spaced.
_MOST_CASES = 20
_FALSE_ALARMS = 1e-4  # the chance that independent columns get a warning
_WEAKEST = 0.1  # a weaker correlation changes the scatter of a sum by under 5 %
# The strongest correlation that a warning suggests, since a correlation of one is refused.
_STRONGEST = 0.99


def listed_cases(law: InputLaw, box: AugmentedSpace, limited: Collection[str]) -> Iterator[str]:
    """Warnings about each short list or grid of values, which is likelier a set of load cases than a sample."""
    for column, marginal in law.laws.items():
        name, data = law.names[column], marginal.measured
        if data is None or name in limited or isinstance(marginal, Truncated):
            continue
        if len(data) <= _MOST_CASES or data.diff().allclose(data[1] - data[0], atol=0):
            low, high = box.bounds[:, column].tolist()
            yield (
                f"{name!r} is read as {len(data)} measurements of one random quantity, whose law is continued past "
                f"both ends: the simulator gets any value from {low:.4g} to {high:.4g}. {IF_CASES} If they are "
                f"measurements, write input_limits={{{name!r}: (None, None)}}, or the ends that the simulator can take."
            )


def measured_together(law: InputLaw, correlation: Any) -> Iterator[str]:
    """Warnings about measurements of equal length that are plainly dependent, though no correlation is stated."""
    if not is_by_pairs(correlation):  # a matrix states every pair
        return
    by_length: dict[int, dict[str, np.ndarray]] = {}
    for column, marginal in law.laws.items():
        if (data := marginal.measured) is not None:
            by_length.setdefault(len(data), {})[law.names[column]] = data.numpy()
    found = {
        pair: rho
        for columns in by_length.values()
        if len(columns) > 1
        for pair, rho in _dependent_pairs(columns)
        if pair not in law.pairs and pair[::-1] not in law.pairs
        if not any(set(pair) <= set(block.names) for block in law.blocks)
    }
    independent = "are taken as independent, but their measured values"
    if linear := {pair: rho for pair, rho in found.items() if rho is not None}:
        yield (
            f"The inputs {brief(list(linear))} {independent} vary together, row by row. If they were measured "
            f"together, add correlation={linear}; if not, state a correlation of 0."
        )
    if curved := [pair for pair in found if pair not in linear]:
        yield (
            f"The inputs {brief(curved)} {independent} depend on each other in a way that no correlation describes. "
            "Join them with copulas=, or give one a Conditional law; if they were "
            "not measured together, state a correlation of 0."
        )


def _dependent_pairs(columns: dict[str, np.ndarray]) -> Iterator[tuple[tuple[str, str], float | None]]:
    """The dependent pairs of `columns`, each with the correlation of its normal scores.

    The correlation is `None` if the dependence shows only through the absolute values of the scores.
    """
    names, data = list(columns), np.array(list(columns.values()))
    k, n = data.shape
    scores = ndtri(rankdata(data, axis=1) / (n + 1))
    with np.errstate(invalid="ignore", divide="ignore"):  # two values, equally frequent, have scores of one size
        rho = np.nan_to_num(np.corrcoef(np.vstack([scores, np.abs(scores)]))).reshape(2, k, 2, k)
    # Fisher's test, on both sides, for each of the four correlations of each pair.
    plain = max(math.tanh(-ndtri(_FALSE_ALARMS / (4 * k * (k - 1))) / math.sqrt(n - 3)), _WEAKEST)
    in_order = [(steps >= 0).all() or (steps <= 0).all() for steps in np.diff(data)]
    for i, j in np.argwhere(np.triu(np.abs(rho).max((0, 2)) > plain, 1)):
        # One sample may serve as the law of two inputs, and two sorted samples have lost their rows.
        if not (np.array_equal(data[i], data[j]) or (in_order[i] and in_order[j])):
            linear = float(np.clip(rho[0, i, 0, j], -_STRONGEST, _STRONGEST))
            yield (names[i], names[j]), round(linear, 2) if abs(rho[0, i, 0, j]) > plain else None
