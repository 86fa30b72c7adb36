"""A surrogate: fitted to the runs, turned into margins, and widened where it was wrong."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qrbdo._assessment.censoring import Censoring, find_censoring
from botorch_qrbdo._assessment.collapses import blamed, without_values
from botorch_qrbdo._assessment.forecasts import calibrated
from botorch_qrbdo._assessment.kinks import Kink, splitter_of
from botorch_qrbdo._assessment.margins import Margins, margins_of
from botorch_qrbdo._assessment.refit import Fits, ModelBuilder, fit_own_model, fit_users_model
from botorch_qrbdo._models.fitting import first_duplicates, merge_duplicates
from botorch_qrbdo._models.hyperparameters import Family
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._models.pieces import WithPieces
from botorch_qrbdo._models.warps import OutputMap
from botorch_qrbdo._problem.sampling import usual_initial_size
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import Evidence, Run

_FEWEST_TYPICAL = 8  # runs, for a quartile to mean something


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """A model of the runs.

    Attributes:
        spec: The problem, with any collapses in series.
        model: In the simulator's units.
        evidence: The runs.
        censoring: Which of their values are only bounds.
        censored: `n x m`, true for those, with duplicate runs merged.
        Y: The outputs of the same runs, with the model's guesses for those.
    """

    spec: Specification
    model: Model
    evidence: Evidence
    censoring: Censoring
    censored: Tensor
    Y: Tensor

    @cached_property
    def _distinct(self) -> list[Run]:
        """The successful runs without their repeats, which are forecast exactly however poor the surrogate."""
        rows = first_duplicates(self.evidence.X, self.spec.frame).unique().tolist()
        return [self.evidence.successes[row] for row in rows]

    def margins(self, spec: Specification, kinks: Mapping[str, Kink], *, pieces: bool) -> Margins:
        """Those of the outputs of `spec`. With `pieces`, an output that shows a kink is the largest of its modes."""
        evidence, n_initial = self.evidence, usual_initial_size(self.spec.n_varying)
        # The first runs fill the space; later ones crowd at the limits.
        margins = margins_of(spec.outputs, self.model, self.Y, max(n_initial, _FEWEST_TYPICAL))
        own = [None if self.censored[:, output.columns].any() else kinks.get(output.name) for output in spec.outputs]
        modes = {
            int(output.columns): splitter_of(spec, output, evidence).pieces(np.array(kink.owners), kink.theta)
            for output, kink in zip(spec.outputs, own, strict=True)
            if pieces and kink and kink.shown and len(kink.owners) == len(evidence.X)
        }
        if modes:
            rows = margins.output_map.rows.clone()
            rows[:, list(modes)] = torch.cat([processes[0].output_map.rows for processes in modes.values()], -1)
            margins = replace(margins, entries=WithPieces(margins.entries, modes), output_map=OutputMap(rows))
        kinked = self.Y.new_tensor([bool(kink and kink.possible) for kink in own])
        margins = replace(margins, censoring=self.censoring, calibration=replace(margins.calibration, kinked=kinked))
        return calibrated(margins, self._distinct, self.spec.n_varying)


def fit_surrogate(spec: Specification, kind: Family | ModelBuilder, evidence: Evidence, fits: Fits) -> Surrogate:
    """The surrogate of the successful runs: the package's own Kriging, or the user's model. Updates `fits`."""
    family = kind if isinstance(kind, Family) else Family(flexible=True)
    X, Y = (evidence.X, evidence.Y) if family.noisy else merge_duplicates(evidence.X, evidence.Y, spec.frame)
    censoring, extended = find_censoring(spec, X, Y), spec
    collapsed, (Y, sides) = censoring.collapsed(Y), censoring.read(Y)
    if collapsed.any():
        Y, sides = without_values(spec, Y, sides, collapsed)
    if collapsed.any() and not collapsed.all():
        several = family.flexible and sum(len(output.sides[0]) for output in spec.constraints) > 1
        unaware = fit_own_model(spec, family, X, Y, sides, fits, 0) if several else None
        extended, Y, sides = blamed(spec, unaware, X, Y, sides, collapsed)
    model: Model
    if isinstance(kind, Family) or sides.any():
        model = own = fit_own_model(spec, family, X, Y, sides, fits if kind is family else Fits(), len(evidence.X))
        Y = _with_guesses(own, Y, sides != 0)
    if not isinstance(kind, Family):
        whole = not (sides.any() or collapsed.any())
        model = fit_users_model(spec, kind, *((evidence.X, evidence.Y) if whole else (X, Y)), fits)
    return Surrogate(spec=extended, model=model, evidence=evidence, censoring=censoring, censored=sides != 0, Y=Y)


def _with_guesses(model: Kriging, Y: Tensor, censored: Tensor) -> Tensor:
    if not censored.any():
        return Y
    modelled = torch.cat([process.y for process in model.processes], -1)[:, model.order]
    return model.output_map.inverse(modelled)[0].where(censored, Y)
