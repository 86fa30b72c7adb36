"""What a law's five quantiles in a fingerprint cannot show: its tails, its single outcomes and its measured values."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from botorch_qrbdo._base.arguments import as_double
from botorch_qrbdo._problem.laws.conditional import Link
from botorch_qrbdo._problem.laws.distributions import Distribution
from botorch_qrbdo._problem.laws.inputs import InputLaw

# These constants are part of the file's format: with other values, no stored study would open.
_REACH = 6.0  # in normal score: past the largest index that a study can find
SCORES = torch.linspace(-_REACH, _REACH, 25, dtype=torch.float64)
_OUTCOME_SCORES = torch.linspace(-_REACH, _REACH, 12_001, dtype=torch.float64)
_MOST_OUTCOMES = 200  # the most outcomes stored: of a law with more, every second or third is kept, and so on
_HALVINGS = 20  # bisection steps, which find the score of a discrete law's step to 1e-5


def marginal_details(law: InputLaw, column: int) -> dict[str, Any]:
    """The details of the marginal law in `column`; for a scatter, at both ends of the design's range."""
    marginal = law.marginals[column]
    is_scatter = column < len(law.ranges)
    means = list(as_double(law.ranges[column])) if is_scatter else [None]
    rows = [marginal.values_at(SCORES, mean) for mean in means]
    details: dict[str, Any] = {"quantiles": [row.tolist() for row in rows]}
    if (data := marginal.measured) is not None:
        summary = torch.stack([data.mean(), data.std(), data.min(), data.max()])
        details["measured"] = {"count": len(data), "summary": summary.tolist()}
    elif column in law.supports or (is_scatter and any((row.diff() == 0).any() for row in rows)):
        listed = [_outcomes(marginal, mean) for mean in means]
        details["outcomes"] = [outcomes.tolist() for outcomes, _ in listed]
        details["steps"] = [steps.tolist() for _, steps in listed]
    return details


def _outcomes(marginal: Distribution, mean: Tensor | None) -> tuple[Tensor, Tensor]:
    """The values (`k`) that a discrete law takes, and the score (`k`) at which it steps past each."""
    outcomes = marginal.values_at(_OUTCOME_SCORES, mean).unique()
    outcomes = outcomes[:: 1 + (len(outcomes) - 1) // _MOST_OUTCOMES].contiguous()
    return outcomes, marginal.scores_of(outcomes, mean).clamp(-_REACH, _REACH)


def conditional_details(law: InputLaw, link: Link, X: Tensor) -> dict[str, Any]:
    """The details of a conditional law, given each row of the other inputs `X` (`n x s`)."""

    def values_at(scores: Tensor) -> Tensor:
        return link.values(X[:, None], scores, law.checked)

    details = {}
    with suppress(ValueError):  # A law has to be valid only in the augmented space, which may not reach so far.
        details["quantiles"] = values_at(SCORES).tolist()
        if link.column in law.counts:
            details["steps"] = _next_steps(values_at, SCORES[:-1:2].expand(len(X), -1)).tolist()
    return details


def _next_steps(values_at: Callable[[Tensor], Tensor], scores: Tensor) -> Tensor:
    """The scores (`n x k`) at which a discrete law next steps up, from each of `scores` (`n x k`), by bisection."""
    start, low, high = values_at(scores), scores, torch.full_like(scores, _REACH)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        stepped = values_at(middle) > start
        low, high = low.where(stepped, middle), middle.where(stepped, high)
    return high
