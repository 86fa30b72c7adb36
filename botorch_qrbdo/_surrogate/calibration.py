"""How far the errors that a surrogate predicts are corrected by what the runs have shown."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Calibration:
    """What the runs say of a predictor's errors, for each of its `m` outputs.

    Attributes:
        inflation: The factor on the predictor's sigma; zero to take its mean for the truth.
        bias: The mean error near the limit, in sigmas. The model takes errors in different places to average out,
            which an error with a common cause does not.
        bias_error: The standard deviation of that mean.
        kinked: 1 if the output may be the worst of several failure modes, and 0 if not.
        broken: 1 if the output has a ridge or a jump, which its smooth model rounds off in the same way all along.
        noisy: 1 if the output's runs are noisy.
    """

    inflation: Tensor
    bias: Tensor
    bias_error: Tensor
    kinked: Tensor
    broken: Tensor
    noisy: Tensor

    @classmethod
    def constant(cls, m: int, inflation: float = 1.0) -> "Calibration":
        """A calibration with no bias, and one `inflation` for all `m` outputs."""
        zeros = torch.zeros(m, dtype=torch.float64)
        return cls(zeros + inflation, zeros, zeros, zeros, zeros, zeros)

    def extended(self, k: int) -> "Calibration":
        """This calibration with `k` more outputs, whose errors are taken as predicted."""
        parts = zip(vars(self).values(), vars(self.constant(k)).values(), strict=True)
        return Calibration(*map(torch.cat, parts))

    def __getitem__(self, outputs: list[int]) -> "Calibration":
        return Calibration(*(part[outputs] for part in vars(self).values()))
