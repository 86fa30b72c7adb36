"""Fitting Kriging models to data."""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import exprel
from torch import Tensor

from botorch_qrbdo._base.scales import count_varying, is_logarithmic, to_unit, unit_slopes, varying, widths
from botorch_qrbdo._base.threads import serial_blas
from botorch_qrbdo._surrogate.kriging.covariance import Covariance
from botorch_qrbdo._surrogate.kriging.cpu import Array
from botorch_qrbdo._surrogate.kriging.expectation_propagation import EXACT, MISSING, Censored
from botorch_qrbdo._surrogate.kriging.hyperparameters import Family, Hyperparameters
from botorch_qrbdo._surrogate.kriging.likelihood import FAILED, FEW_INPUTS, STRONGEST_BEND, Likelihood, away_from_zero
from botorch_qrbdo._surrogate.kriging.process import Process
from botorch_qrbdo._surrogate.kriging.slope_likelihood import SLOPE_VARIANCE
from botorch_qrbdo._surrogate.kriging.slopes import (
    as_extras,
    by_pattern,
    with_all_inputs,
    within_budget,
    without_idle_inputs,
)
from botorch_qrbdo._surrogate.kriging.warps import OutputMap

_MOST_CHOSEN = 32  # the most entries in a likelihood: more add time and no new pattern
_OVERHANG = 0.25  # a share of the warped range: an entry that passes its end by more would be all outliers
# A start for the fit at which the model is nearly a plane, as offsets from the prior's centre.
_PLANE = {"log_lengthscales": 2.0, "log_linear": 10.0}
# Hyperparameters that are guessed for censored runs before any can be fitted.
_GUESS = {"log_linear": 3.0, "log_noise": -12.0, "log_slope_noise": -6.0, "log_slope_bias": -6.0}
_GUESS_SHIFTS = (1.0, -0.25, -1.5)  # the guesses' shifts in log lengthscale, from nearly flat to winding
# In squared sigmas: how much better a guess with shorter lengthscales must fit. Its sigmas are larger, so its errors
# would otherwise look smaller for no merit.
_WINDING = 3.0
_FEWEST_EXACT = 4  # the fewest exact runs for a likelihood to mean anything
# In sigmas: a censored run with a larger leave-one-out error enters the fit. A bound exactly at the forecast has 1.
_UNFORESEEN = 1.2
_SAME_POINT = 1e-8  # as a share of each side of the box: between points so near, a correlation is one to rounding
_EVALUATIONS = 100  # the most evaluations of the likelihood from one start
_QUICK_SIZE = 100  # with slopes, a covariance matrix of more rows than this gets fewer evaluations
_FEWEST_EVALUATIONS = 20  # the floor on that smaller number
_START_SHIFT = 1.5  # in log lengthscale: the likelihood often has a smooth and a wiggly optimum


def is_constant(y: Tensor) -> Tensor:
    """Whether each column of `y` (`n x ...`) varies by no more than rounding."""
    return y.amax(0) - y.amin(0) <= 1e-14 * y.abs().amax(0)


def power_law_bends(bounds: Tensor) -> Array:
    """The warp parameters (`s`) that take the plain logarithm of each positive input not already on a log scale."""
    bends = (bounds[1] / bounds[0]).log().where((bounds[0] > 0) & ~is_logarithmic(bounds), 0.0)
    return bends.clamp_max(STRONGEST_BEND).cpu().numpy()


def fit_hyperparameters(
    X: Tensor,
    y: Tensor,
    bounds: Tensor,
    family: Family,
    previous: Hyperparameters | None = None,
    restart: bool = True,
    *,
    pieces: np.ndarray | None = None,
    gradients: Tensor | None = None,
    ends: tuple[float, float] | None = None,
) -> tuple[Hyperparameters, float]:
    """The best hyperparameters for `y`, and their negative log likelihood.

    Args:
        X: `n x s` inputs.
        y: `n x K` outputs on a common scale, which share the hyperparameters.
        bounds: `2 x s`.
        family: The models to choose from.
        previous: The last good hyperparameters: a start, and the answer if the search fails.
        restart: Whether to search from fixed starts as well as from `previous`.
        pieces: For each run, which of several independent processes it comes from.
        gradients: The gradients of `y`, `n x K x s`, with NaN where they are not known.
        ends: The range of the output's warp, if it is not that of `y`.
    """
    s = X.shape[-1]
    changes = ~is_constant(y)
    y = y[:, changes]
    if not y.numel():
        return (Hyperparameters.uniform(s) if previous is None else previous), FAILED
    gradients = None if gradients is None else gradients[:, changes]
    varies = varying(bounds).cpu().numpy()
    if not varies.all():
        kept = previous and previous.of_inputs(varies)
        gradients = None if gradients is None else gradients[..., varies]
        theta, misfit = fit_hyperparameters(
            X[:, varies], y, bounds[:, varies], family, kept, restart, pieces=pieces, gradients=gradients, ends=ends
        )
        return theta.with_constants(varies), misfit
    unit = to_unit(X, bounds) if family.flexible else (X - bounds[0]) / widths(bounds)
    rates = unit_slopes(X, bounds)[:, None] if family.flexible else 1 / widths(bounds)
    against_unit = idle = None
    if gradients is not None:
        against_unit, idle = (part.cpu().numpy() for part in without_idle_inputs(gradients / rates, unit))
    bends = power_law_bends(bounds) if family.flexible and s <= FEW_INPUTS else None
    with np.errstate(all="ignore"):
        likelihood = Likelihood(unit.cpu().numpy(), y.cpu().numpy(), family, pieces, against_unit, idle, ends, bends)
    free, centre = likelihood.free, likelihood.centre.vector()
    starts = [] if previous is None else [previous.vector()]
    if restart or previous is None:
        shifts = (0, -_START_SHIFT) if family.flexible else (0, -_START_SHIFT, _START_SHIFT)
        starts += [centre + Hyperparameters.uniform(s, log_lengthscales=shift).vector() for shift in shifts]
        starts += likelihood.centres[:-1]
        if family.flexible and s > FEW_INPUTS:  # from the other starts, warps would overfit a plane first
            starts.append(centre + Hyperparameters.uniform(s, **_PLANE).vector())

    evaluations = _EVALUATIONS
    if likelihood.size > len(y):
        # The slopes show the lengthscales' ratios at once, and make each evaluation dearer.
        starts = [] if previous is None else starts[:1]
        if restart or previous is None:
            starts.append(likelihood.from_slopes())
        evaluations = round(
            np.clip(_EVALUATIONS * (_QUICK_SIZE / likelihood.size) ** 2, _FEWEST_EVALUATIONS, _EVALUATIONS)
        )
    best, lowest, size = starts[0], FAILED, likelihood.size * likelihood.patterns

    def objective(values: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        theta = centre.copy()
        theta[free] = values
        value, gradient = likelihood(theta)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return FAILED, np.zeros_like(values)
        if value < lowest:
            best, lowest = theta, value
        # L-BFGS-B's first step is as long as the gradient, which grows with the data.
        return value / size, gradient[free] / size

    with serial_blas(), np.errstate(all="ignore"):
        for start in starts:
            minimize(
                objective,
                start.clip(*likelihood.bounds.T)[free],
                jac=True,
                method="L-BFGS-B",
                bounds=likelihood.bounds[free],
                options={"maxfun": evaluations, "ftol": 1e-5, "gtol": 1e-3, "maxls": 8},
            )
    return Hyperparameters.from_vector(best), lowest


def build_process(
    X: Tensor,
    y: Tensor,
    bounds: Tensor,
    family: Family,
    theta: Hyperparameters,
    output_map: OutputMap | None = None,
    censored: Censored | None = None,
    variance: Tensor | None = None,
    gradients: Tensor | None = None,
) -> Process:
    """The process of the physical outputs `y` (`n x E`) at `X` (`n x s`), with the hyperparameters `theta`.

    The process also observes those `gradients` (`n x E x s`) that are known for all entries.
    """
    linear = math.exp(theta.log_linear) if family.flexible else 0.0
    extras = None if gradients is None else as_extras(X, y, gradients.where(varying(bounds), math.nan), output_map)
    of_a_slope = 0.0 if extras is None else SLOPE_VARIANCE + linear
    return Process(
        X,
        y if output_map is None else output_map.forward(y),
        bounds=bounds,
        lengthscales=X.new_tensor(np.exp(theta.log_lengthscales)).where(varying(bounds), math.inf),
        bends=X.new_tensor(away_from_zero(theta.input_bends)) if family.flexible else None,
        covariance=Covariance(
            kernel=family.kernel,
            linear=linear,
            noise=math.exp(theta.log_noise) if family.noisy else 0.0,
            logarithmic=family.flexible,
            slope_noise=of_a_slope * math.exp(theta.log_slope_noise),
            slope_bias=of_a_slope * math.exp(theta.log_slope_bias),
        ),
        extras=extras,
        output_map=output_map,
        censored=censored,
        variance=variance,
        # Three fewer degrees give the variance of Student's law, for a process variance estimated from few points.
        lost_degrees=3 if family.flexible else 0,
    )


class Field:
    """The runs' outputs `y` (`n x E`), which are to share a kernel and a warp. One output is the smallest field.

    Each entry is divided by its largest size. That keeps its zero, which is where most logarithms begin.

    Args:
        y: The outputs, the newest run last.
        nearness: `n x E`, largest for the entry that matters most in each run.
        every: Whether any entry may matter, so that all of a small field are chosen.
        gradients: The runs' inputs (`n x s`), and the gradients of `y` (`n x E x s`), with NaN where not known.

    Attributes:
        gradients: The gradients that the model has room for.
        groups: The entries that have the same slopes known, and so can share a factorization.
        leading: For each run, the entry that matters most.
        chosen: The entries that stand for all in the likelihood.
    """

    def __init__(
        self, y: Tensor, nearness: Tensor, every: bool = False, gradients: tuple[Tensor, Tensor] | None = None
    ) -> None:
        self.y, self._constant = y, is_constant(y)
        self._sizes = y.abs().amax(0).clamp_min(1e-300) if y.shape[1] > 1 else y.new_ones(1)
        # The newer runs are near the design, where it matters which entries govern.
        self.leading = nearness.nan_to_num().masked_fill(self._constant, -math.inf).argmax(-1)
        governing = self.leading[len(y) // 2 :].flip(0).tolist()
        # Slopes fit a kernel so closely to the chosen entries that any other would get a huge variance.
        has_slopes = gradients is not None and bool(gradients[1].isfinite().any())
        if (every or has_slopes) and y.shape[1] <= _MOST_CHOSEN:
            governing += range(y.shape[1])
        self.gradients, self.groups = None, [torch.arange(y.shape[1], device=y.device)]
        if gradients is not None and has_slopes:
            self.gradients, self.groups = by_pattern(within_budget(gradients[1], gradients[0]), self.leading)
        if len(self.groups) > 1:  # The kernel must suit them all, so only the slopes that all have can shape it.
            governing = [int(group[nearness[-1, group].nan_to_num().argmax()]) for group in self.groups] + governing
        self.chosen = torch.tensor(list(dict.fromkeys(governing))[:_MOST_CHOSEN], device=y.device)
        if gradients is not None and self.gradients is not None:
            changing = (~self._constant).nonzero()[:, 0]
            self.chosen = with_all_inputs(self.chosen, changing, self.gradients, gradients[0], _MOST_CHOSEN)

    @property
    def representatives(self) -> Tensor:
        """The chosen entries on their common scale, `n x K`."""
        return self.scaled(self.y)

    @property
    def ends(self) -> tuple[float, float]:
        """The range of the representatives, over which the warp is defined. A fit to other values must use it too."""
        low, high = self.representatives.aminmax()
        return float(low), float(high)

    def scaled(self, y: Tensor) -> Tensor:
        """The chosen entries of other values `y` (`n x E`), on the representatives' scale."""
        return y[:, self.chosen] / self._sizes[self.chosen]

    def scaled_gradients(self, rows: Tensor | slice = slice(None)) -> Tensor | None:
        """The gradients of the representatives in some `rows`, `n x K x s`."""
        return None if self.gradients is None else self.gradients[rows][:, self.chosen] / self._sizes[self.chosen, None]

    def processes(
        self,
        X: Tensor,
        bounds: Tensor,
        family: Family,
        theta: Hyperparameters,
        output_map: OutputMap | None,
        censored: Censored | None = None,
    ) -> list[Process]:
        """One process for each of the `groups`."""
        if len(self.groups) == 1:
            return [build_process(X, self.y, bounds, family, theta, output_map, censored, None, self.gradients)]
        assert self.gradients is not None
        return [
            build_process(
                X,
                self.y[:, entries],
                bounds,
                family,
                theta,
                output_map and output_map[entries],
                censored and censored.of(entries),
                gradients=self.gradients[:, entries],
            )
            for entries in self.groups
        ]

    def output_map(self, theta: Hyperparameters) -> OutputMap:
        """The increasing maps of all entries. One that is constant, or far past the steep end, stays straight."""
        low, high = (end * self._sizes for end in self.ends)
        own_low, own_high = self.y.aminmax(dim=0)
        steepness = float(exprel(abs(theta.output_bend)))
        beyond = steepness * (low - own_low if theta.output_bend >= 0 else own_high - high) > _OVERHANG * (high - low)
        straight = beyond | self._constant | (high <= low)
        width = (own_high - own_low).where(~self._constant, own_low.abs().where(own_low != 0, 1.0))
        low, high = low.where(~straight, own_low), high.where(~straight, own_low + width)
        bend = abs(theta.output_bend) * (~straight).to(low)
        return OutputMap.of(low, high, bend) if theta.output_bend >= 0 else OutputMap.of(high, low, bend, -1.0)


def fit_censored(
    X: Tensor,
    field: Field,
    censored: Censored,
    bounds: Tensor,
    family: Family,
    previous: Hyperparameters | None,
    restart: bool,
) -> Hyperparameters:
    """The hyperparameters of a `field` in which some values are only bounds.

    They are fitted to the exact runs, and to those whose bound the others would have missed.
    """

    def imputed(theta: Hyperparameters) -> tuple[Process, Tensor]:
        output_map = field.output_map(theta)
        process = build_process(X, field.y, bounds, family, theta, output_map, censored, None, field.gradients)
        mean, sigma = process.leave_one_out()
        return process, ((process.y - mean) / sigma).gather(1, censored.leading[:, None])[:, 0].abs()

    sides = censored.sides.gather(1, censored.leading[:, None])[:, 0]
    exact, s = sides == EXACT, X.shape[-1]
    log_diagonal = math.log(count_varying(bounds)) / 2
    guesses = [Hyperparameters.uniform(s, log_lengthscales=log_diagonal + shift, **_GUESS) for shift in _GUESS_SHIFTS]
    if exact.sum() < (_FEWEST_EXACT if field.gradients is None else 2):
        # Censored values alone say little: only whether the boundary is flat or winding.
        misfits = [0.0] if exact.any() else [float(imputed(theta)[1].square().sum()) for theta in guesses]
        return guesses[int(np.argmin(misfits + _WINDING * np.arange(len(misfits))))]
    process, errors = imputed(previous or guesses[0])
    y = field.scaled(process.output_map.inverse(process.y)[0].where(censored.sides != EXACT, field.y))
    rows = exact | ((sides != MISSING) & (errors > _UNFORESEEN))
    gradients = field.scaled_gradients(rows)
    return fit_hyperparameters(
        X[rows], y[rows], bounds, family, previous, restart, gradients=gradients, ends=field.ends
    )[0]


def as_margin(increasing: OutputMap, sign: float, limit: float) -> OutputMap:
    """One output's map, turned so that it is zero at `limit` and grows with `sign` times the output."""
    steep, flat, bend, gain, _ = increasing.rows
    return OutputMap.of(steep, flat, bend, sign * gain, -sign * increasing.forward(steep.new_tensor(limit)))


def first_duplicates(X: Tensor, bounds: Tensor) -> Tensor:
    """For each row of `X` (`n x s`), the first (`n`) that no kernel can tell from it."""
    unit = to_unit(X, bounds)
    return (torch.cdist(unit, unit, p=math.inf) < _SAME_POINT).int().argmax(-1)


def merge_duplicates(X: Tensor, Y: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """The data (`Y` is `n x ...`) with duplicate rows replaced by the average of the values that they have."""
    kept, group = first_duplicates(X, bounds).unique(return_inverse=True)
    if len(kept) == len(X):
        return X, Y
    zeros, known = Y.new_zeros(len(kept), *Y.shape[1:]), ~Y.isnan()
    return X[kept], zeros.index_add(0, group, Y.where(known, 0.0)) / zeros.index_add(0, group, known.to(Y))
