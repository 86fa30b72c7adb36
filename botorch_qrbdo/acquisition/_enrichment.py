"""What a study tells an acquisition function."""

from dataclasses import dataclass

from botorch.models.model import Model
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Enrichment:
    """A design whose quantiles are too uncertain. `Strategy(acquisition=)` takes a function of this.

    Attributes:
        model: A BoTorch model of the `m` outputs' margins: each fails above zero, whichever way its constraint
            points. A margin is a monotone function of its output, in no particular unit.
        design: The design, `n_d`.
        samples: Inputs at the design, `N x s`, from which the points to run are chosen.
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
