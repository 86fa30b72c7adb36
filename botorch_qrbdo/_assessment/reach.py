"""How much of a limit state lies in the augmented space, where runs can check the surrogate."""

from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessment
from botorch_qrbdo._problem.inputs import BaseSample
from botorch_qrbdo._quantiles.statistics import Band

MOST_OUTSIDE = 0.5  # of a limit state: with more of it beyond the augmented space, no verdict on it counts
_STEPS = 100  # inward, which places the edge of the augmented space to about 0.05 in index


def _outside(design: Assessment, sample: BaseSample) -> Tensor:
    lower, upper = design.assessor.spec.box.bounds
    X, rounding = sample.at(design.design), 1e-9 * (upper - lower + upper.abs())
    return ((lower - rounding > X) | (upper + rounding < X)).any(-1)


def share_outside(design: Assessment, band: Band) -> float:
    """The share of `band` that no run can reach."""
    return float(band.shares[_outside(design, band.sample)].sum())


def share_within_reach(design: Assessment, band: Band) -> float:
    """The share of its distance from the median inputs up to which runs can reach most of `band`."""
    is_true_model = not design.margins.calibration.inflation.any()
    if is_true_model or share_outside(design, band) <= MOST_OUTSIDE:
        return 1.0
    low, high = 0, _STEPS
    while high - low > 1:
        middle = (low + high) // 2
        nearer = BaseSample(design.assessor.spec.law, band.sample.scores * (middle / _STEPS))
        low, high = (middle, high) if band.shares[_outside(design, nearer)].sum() <= MOST_OUTSIDE else (low, middle)
    return low / _STEPS
