"""A surrogate: fitted to the runs, turned into margins, and widened where it was wrong."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qrbdo._assessment.surrogate.censoring import Censoring, find_censoring, only_sides
from botorch_qrbdo._assessment.surrogate.collapses import Loss, find_losses, fit_loss, with_losses
from botorch_qrbdo._assessment.surrogate.forecasts import calibrated
from botorch_qrbdo._assessment.surrogate.kinks import Kink, splitter_of
from botorch_qrbdo._assessment.surrogate.margins import Margins, margins_of
from botorch_qrbdo._assessment.surrogate.refit import Fits, ModelBuilder, fit_own_model, fit_users_model
from botorch_qrbdo._models.censoring import ABOVE, BELOW, EXACT, MISSING
from botorch_qrbdo._models.fitting import first_duplicates, merge_duplicates
from botorch_qrbdo._models.hyperparameters import Family
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._problem.outputs import Output
from botorch_qrbdo._problem.sampling import usual_initial_size
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import Evidence, Run

_FEWEST_TYPICAL = 8  # runs, for a quartile to mean something
_FEWEST_VALUES = 4  # runs: with fewer, the collapses stay in the model as gaps, which keeps its variance wide


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """A model of the runs.

    Attributes:
        spec: The problem, with the margins of any collapses and the like among its outputs.
        model: In the simulator's units.
        evidence: The runs.
        censoring: Which of their values are only bounds.
        losses: Which of them lost values.
        censored: `m`, true for a column with a limit in which some run gave no exact value.
        Y: The outputs that the model holds, with its guesses for those.
        guessed: Whether there are such guesses.
    """

    spec: Specification
    model: Model
    evidence: Evidence
    censoring: Censoring
    losses: list[Loss]
    censored: Tensor
    Y: Tensor
    guessed: bool

    @cached_property
    def _distinct(self) -> list[Run]:
        """The runs with values, without their repeats, which are forecast exactly however poor the surrogate."""
        rows = first_duplicates(self.evidence.X, self.spec.frame).unique()
        return [self.evidence.successes[row] for row in rows[~self.censoring.collapsed(self.evidence.Y)[rows]].tolist()]

    def exact_runs(self, output: Output) -> Evidence:
        """The runs that gave true values for all the limited entries of `output`."""
        if not self.censored[columns := output.columns[output.sides[0]]].any():
            return self.evidence
        exact = self.censoring.exact(self.evidence.Y)[:, columns].isfinite().all(-1)
        return replace(self.evidence, runs=list(itertools.compress(self.evidence.successes, exact.tolist())))

    def margins(self, spec: Specification, kinks: Mapping[str, Kink], *, pieces: bool) -> Margins:
        """Those of the simulated outputs of `spec`. With `pieces`, one with a kink is the largest of its modes."""
        own = [kinks.get(output.name) for output in spec.simulated]
        modes = {
            int(output.columns): splitter_of(spec, output, runs, kink.side).pieces(np.array(kink.owners), kink.theta)
            for output, kink in zip(spec.simulated, own, strict=True)
            if pieces and kink and kink.shown and len(kink.owners) == len((runs := self.exact_runs(output)).X)
        }
        # The first runs fill the space; later ones crowd at the limits.
        n_typical = max(usual_initial_size(self.spec.n_varying), _FEWEST_TYPICAL)
        margins = margins_of(spec.simulated, self.model, self.Y, n_typical, modes)
        kinked = self.Y.new_tensor([bool(kink and kink.possible) for kink in own])
        margins = replace(margins, censoring=self.censoring, calibration=replace(margins.calibration, kinked=kinked))
        return calibrated(margins, self._distinct, self.spec.n_varying)

    def with_boundaries(self, margins: Margins, fits: Fits) -> Margins:
        """`margins`, and then those of the losses. Updates `fits`."""
        if not self.losses:
            return margins
        X, Y = self.evidence.X, self.censoring.exact(self.evidence.Y)
        return margins.with_boundaries([fit_loss(loss, self.spec, margins, X, Y, fits) for loss in self.losses])


def fit_surrogate(
    spec: Specification, kind: Family | ModelBuilder, evidence: Evidence, fits: Fits, *, as_bounds: bool = False
) -> Surrogate:
    """The surrogate of the successful runs: the package's own Kriging, or the user's model. Updates `fits`.

    With `as_bounds`, the model takes every lost value to be past its limit, for a strategy that sees no boundaries.
    """
    family = kind if isinstance(kind, Family) else Family(flexible=True)
    X, Y = (evidence.X, evidence.Y) if family.noisy else merge_duplicates(evidence.X, evidence.Y, spec.frame)
    censoring = find_censoring(spec, X, Y)
    valueless, bounded = only_sides(spec, censoring, Y), censoring.limited & as_bounds
    for output in spec.constraints:
        bounded[output.columns] |= output.name in valueless
    censoring = replace(censoring, bounded=bounded & censoring.limited)
    collapsed = censoring.collapsed(Y)
    if not bounded.any() and (~collapsed).sum() >= _FEWEST_VALUES:
        X, Y = X[~collapsed], Y[~collapsed]
    Y, sides = _with_gaps_filled(spec, censoring, Y)
    model: Model
    if isinstance(kind, Family) or sides.any():
        start, lossy = fits if kind is family else Fits(), bool(censoring.lost(evidence.Y).any())
        model = own = fit_own_model(spec, family, X, Y, sides, start, len(evidence.X), lossy=lossy)
        Y = _with_guesses(own, Y, sides != EXACT)
    if not isinstance(kind, Family):
        whole = not (sides.any() or collapsed.any())
        model = fit_users_model(spec, kind, *((evidence.X, evidence.Y) if whole else (X, Y)), fits)
    losses = [] if collapsed.all() else find_losses(spec, censoring, evidence.Y)
    return Surrogate(
        spec=with_losses(spec, losses, valueless),
        model=model,
        evidence=evidence,
        censoring=censoring,
        losses=losses,
        censored=censoring.limited & censoring.exact(evidence.Y).isnan().any(0),
        Y=Y,
        guessed=bool(sides[:, censoring.limited].any()),
    )


def _with_gaps_filled(spec: Specification, censoring: Censoring, Y: Tensor) -> tuple[Tensor, Tensor]:
    """Finite outputs and their sides (`n x m`). An entry that has never had a value gets one past its limit."""
    lost, (Y, sides) = censoring.lost(Y), censoring.read(Y)
    if not (missing := sides == MISSING).any():
        return Y, sides
    lower, upper = spec.limits
    above, known = upper.isfinite(), Y.where(~missing, torch.nan)
    past = (upper + upper.abs() + 1).where(above, lower - lower.abs() - 1).nan_to_num(0.0, 0.0, 0.0)
    # The failure begins beyond every value that has been seen.
    onset = (
        known.nan_to_num(-torch.inf)
        .amax(0)
        .maximum(upper)
        .where(above, known.nan_to_num(torch.inf).amin(0).minimum(lower))
    )
    bounds, never = missing & lost & censoring.bounded, missing.all(0)
    Y = past.where(never, onset.where(bounds, known.nanmean(0).where(missing, Y)))
    return Y, torch.where(above, ABOVE, BELOW).where(bounds, sides).masked_fill(never, EXACT)


def _with_guesses(model: Kriging, Y: Tensor, censored: Tensor) -> Tensor:
    if not censored.any():
        return Y
    modelled = torch.cat([process.y for process in model.processes], -1)[:, model.order]
    return model.output_map.inverse(modelled)[0].where(censored, Y)
