"""What a study tells an acquisition function."""

from dataclasses import dataclass
from typing import Any

from botorch.models.model import Model
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Enrichment:
    """A design whose quantiles are too uncertain. `Strategy(acquisition=)` takes a function of this.

    Attributes:
        model: A BoTorch model of `m` margins, one for each constraint: each fails above zero, whichever way its
            limit points. A margin is a monotone function of its output, in no particular unit. A field's is that
            of its worst entry. Once runs have lost values, as in a collapse, a further margin follows
            for each such edge.
        design: The design, `n_d`.
        samples: The candidates for the next runs, `N x s`. Under the default strategy they are only the inputs
            next to the quantiles, so take no statistic from them.
        inputs: Equally likely inputs at the design, for statistics such as `quantile_bounds`. They are enough for
            ten to fail, up to 131,072; at rarer targets, use `levels`.
        weights: `N x m`. A quantile's error, in reliability index, is the model's error at the samples summed
            with these.
        levels: Each margin's quantile at the design, `m`.
        outputs: The columns whose quantiles are too uncertain.
        X_pending: Points that are being run, `p x s`, or `None`.
    """

    model: Model
    design: Tensor
    samples: Tensor
    weights: Tensor
    levels: Tensor
    outputs: list[int]
    X_pending: Tensor | None
    inputs: Any = None

    def __post_init__(self) -> None:
        if self.inputs is None:
            object.__setattr__(self, "inputs", self.samples)
