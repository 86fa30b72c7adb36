"""An output as the largest of a few smooth pieces, such as failure modes.

Each run gives the value of one piece, and an upper bound on the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_qrbdo._models.censoring import BELOW, Censored
from botorch_qrbdo._models.fitting import Field, as_margin, build_process, fit_hyperparameters
from botorch_qrbdo._models.hyperparameters import Family, Hyperparameters
from botorch_qrbdo._models.likelihood import STRONGEST_BEND, typical_log_lengthscale
from botorch_qrbdo._models.planes import fit_planes
from botorch_qrbdo._models.predictors import DOUBT, LeftOut, Outputs, Predictor, Sides
from botorch_qrbdo._models.process import Process
from botorch_qrbdo._scales import is_logarithmic

FAMILY = Family(flexible=True)
_FLAT = 4.0  # the log weight of the linear term from which a fit of pieces starts
_MOVES = 8  # of single runs to another piece, after each fit
_CONTRADICTION = 1.5  # sigmas by which a piece may exceed a run that it does not own
Owners = NDArray[np.int64]


@dataclass(frozen=True)
class Split:
    """The piece that `owners` (`n`) gives each run, the pieces' shared hyperparameters, and their misfit."""

    owners: Owners
    theta: Hyperparameters
    misfit: float


class Splitter:
    """Splits runs `X` (`n x s`) and `y` (`n x 1`) into pieces of the margin `sign * (y - limit)`."""

    def __init__(self, X: Tensor, y: Tensor, bounds: Tensor, sign: float, limit: float) -> None:
        self._X, self._field, self._bounds, self._sign, self._limit = X, Field(y, y), bounds, sign, limit

    def process(self, theta: Hyperparameters, owned: Tensor | None = None, variance: Tensor | None = None) -> Process:
        """The margin's process: of one piece that has `owned` (`n`) some runs, or else of a single smooth one."""
        output_map = as_margin(self._field.output_map(theta), self._sign, self._limit)
        censored = None if owned is None else Censored(BELOW * (~owned).long()[:, None], torch.zeros_like(owned).long())
        return build_process(self._X, self._field.y, self._bounds, FAMILY, theta, output_map, censored, variance)

    def smooth(self, start: Hyperparameters | None) -> tuple[Hyperparameters, float]:
        """The best hyperparameters of a single piece, and their misfit."""
        return fit_hyperparameters(self._X, self._field.y, self._bounds, FAMILY, start, restart=start is None)

    def _scores(self, process: Process, owners: Owners) -> tuple[np.ndarray, np.ndarray, float]:
        """Each piece's error at each run when left out, in sigmas, and its log sigma (`k x n`); and the variance."""
        prior, z, everything = process.prior_covariance().numpy(), process.y[:, 0].numpy(), np.arange(len(owners))
        prior = prior + prior.diagonal().mean()  # for a piece's own level
        z, errors, variances, squares = z - z.mean(), [], [], 0.0
        for owned in owners == np.unique(owners)[:, None]:
            inverse = np.linalg.inv(prior[np.ix_(owned, owned)])
            weights, cross = inverse @ z[owned], prior[:, owned]
            error, variance = z - cross @ weights, prior[everything, everything] - ((cross @ inverse) * cross).sum(1)
            error[owned], variance[owned] = weights / inverse.diagonal(), 1 / inverse.diagonal()
            errors.append(error)
            variances.append(np.maximum(variance, 1e-12 * prior.diagonal()))
            squares += z[owned] @ weights
        scale = max(squares / max(len(z) - 3 * len(errors), 1), 1e-200)
        sigmas = np.sqrt(scale * np.array(variances))
        return np.array(errors) / sigmas, np.log(sigmas), scale

    def _settled(self, owners: Owners, theta: Hyperparameters) -> tuple[Owners, float]:
        """`owners` after moving runs to pieces that explain them better, and the penalty for what still contradicts."""
        process = self.process(theta)
        for move in range(_MOVES + 1):
            owners = np.unique(owners, return_inverse=True)[1]
            errors, log_sigmas, _ = self._scores(process, owners)
            exceeding = np.square(np.minimum(errors + _CONTRADICTION, 0)) / 2
            costs = np.square(errors) / 2 + log_sigmas + exceeding.sum(0) - exceeding
            runs = np.arange(len(owners))
            gains = costs[owners, runs] - costs.min(0)
            if move == _MOVES or gains.max() < 1:
                break
            owners[gains.argmax()] = costs[:, gains.argmax()].argmin()
        return owners, float(exceeding.sum() - exceeding[owners, runs].sum())

    def _fitted(self, owners: Owners, theta: Hyperparameters) -> Split:
        for last in (False, True):
            theta, misfit = fit_hyperparameters(
                self._X, self._field.y, self._bounds, FAMILY, theta, False, pieces=owners
            )
            moved, penalty = self._settled(owners, theta)
            if last or (moved == owners).all():
                break
            owners = moved
        return Split(moved, theta, misfit + penalty)

    def continued(self, owners: Sequence[int], theta: Hyperparameters) -> Split:
        """An earlier split, with the newer runs."""
        padded = np.pad(np.array(owners[: len(self._X)]), (0, max(len(self._X) - len(owners), 0)))
        return self._fitted(self._settled(padded, theta)[0], theta)

    def starts(self, theta: Hyperparameters, n_d: int) -> list[Hyperparameters]:
        """Warps to search from, as those of one surface (`theta`) bend to follow a corner.

        Beside them: the logarithms of a power law; and theirs with all inputs straight but the first `n_d`.
        """
        ends = torch.cat([self._bounds, torch.stack(self._field.y.aminmax(dim=0))], -1)
        positive, logs = (ends[0] > 0).numpy(), (ends[1] / ends[0]).log().nan_to_num().numpy()
        s = len(theta.input_bends)
        plain = replace(theta, log_lengthscales=np.full(s, typical_log_lengthscale(s)))
        bends = np.where(positive[:-1] & ~is_logarithmic(self._bounds).numpy(), logs[:-1], 0.0)
        return [
            theta,
            replace(
                plain,
                input_bends=bends.clip(max=STRONGEST_BEND),
                output_bend=float(logs[-1]) if positive[-1] else theta.output_bend,
            ),
            replace(plain, input_bends=theta.input_bends * (np.arange(s) < n_d)),
        ]

    def search(self, theta: Hyperparameters, rng: np.random.Generator) -> list[Split]:
        """Splits that begin from planes through the runs, after the warps of `theta`."""
        process = self.process(theta)
        points = process.straightened(self._X).numpy()
        fits = {
            len(fit): fit for fit in reversed(fit_planes(points, process.y[:, 0].numpy(), rng).fits) if len(fit) > 1
        }
        start = replace(theta, log_linear=max(theta.log_linear, _FLAT))
        return [self._fitted((points @ fit[:, :-1].T + fit[:, -1]).argmax(-1), start) for fit in fits.values()]

    def pieces(self, owners: Owners, theta: Hyperparameters) -> "Largest":
        """The margin as the largest of its pieces."""
        variance = self._X.new_tensor([self._scores(self.process(theta), owners)[2]])
        return Largest([self.process(theta, torch.from_numpy(owners == k), variance) for k in np.unique(owners)])


class Largest(Predictor):
    """The largest of the processes `pieces`, as the one output of a predictor."""

    def __init__(self, pieces: list[Process]) -> None:
        self._pieces, self.output_map = pieces, pieces[0].output_map

    def _governing(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `Predictor.worst`, but the last is `... x k`: that sigma over the piece's own, and zero for the others."""
        predictions = [piece.mean_and_sigma(X) for piece in self._pieces]
        means, sigmas = (torch.cat(part, -1) for part in zip(*predictions, strict=True))
        mean, (highest, which) = means.amax(-1, keepdim=True), (means + DOUBT * sigmas).max(-1, keepdim=True)
        sigma = ((highest - mean) / DOUBT).clamp_min(1e-100)
        return mean, sigma, torch.zeros_like(means).scatter(-1, which, sigma / sigmas.gather(-1, which))

    def mean(self, X: Tensor, outputs: Outputs) -> Tensor:
        return torch.stack([piece.mean(X) for piece in self._pieces]).amax(0)

    def mean_and_sigma(self, X: Tensor, outputs: Outputs) -> tuple[Tensor, Tensor]:
        return self._governing(X)[:2]

    def covariance(self, A: Tensor, B: Tensor, output: int) -> Tensor:
        left = self._governing(A)[2]
        right = left if A is B else self._governing(B)[2]
        parts = [
            piece.variance * piece.cross_covariance(A, B) * left[..., k, None] * right[..., None, :, k]
            for k, piece in enumerate(self._pieces)
        ]
        return torch.stack(parts).sum(0)

    def left_out(self, sides: Sides) -> LeftOut | None:
        each = [
            torch.cat([(piece.y - mean) / sigma, sigma], -1).T.where(piece.doubt == 0, 0.0)
            for piece in self._pieces
            for mean, sigma in [piece.leave_one_out()]
        ]
        (errors, sigmas), X = torch.stack(each).sum(0), self._pieces[0].X
        gains = sides.gains[sides.margins(self.mean(X, [0])).argmax(-1)]
        return LeftOut(X, errors * gains.sign(), sigmas * gains.abs())
