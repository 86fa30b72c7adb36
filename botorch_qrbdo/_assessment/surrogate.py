"""A surrogate: fitted to the runs, turned into margins, and widened where it was wrong."""

from dataclasses import dataclass

from botorch.models.model import Model

from botorch_qrbdo._assessment.forecasts import calibrated
from botorch_qrbdo._assessment.margins import Margins, margins_of
from botorch_qrbdo._assessment.refit import Fits, ModelBuilder, fit_own_model, fit_users_model
from botorch_qrbdo._models.hyperparameters import Family
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import Evidence

_FEWEST_TYPICAL = 8  # runs, for a quartile to mean something


@dataclass(frozen=True)
class Surrogate:
    """A fitted `model` in the simulator's units, and its `margins`."""

    model: Model
    margins: Margins


def fit_surrogate(spec: Specification, kind: Family | ModelBuilder, evidence: Evidence, fits: Fits) -> Surrogate:
    """The surrogate of the successful runs: the package's own Kriging, or the user's model. Updates `fits`."""
    X, Y = evidence.X, evidence.Y
    model = (
        fit_own_model(spec, kind, X, Y, fits) if isinstance(kind, Family) else fit_users_model(spec, kind, X, Y, fits)
    )
    return Surrogate(model, calibrated(margins_from_runs(spec, model, evidence), evidence.successes))


def margins_from_runs(spec: Specification, model: Model, evidence: Evidence) -> Margins:
    """The margins of a `model` that was fitted to the runs, with its sigma as it is."""
    # The first runs fill the space; later ones crowd at the limits.
    return margins_of(spec.outputs, model, evidence.Y, max(evidence.s + 3, _FEWEST_TYPICAL))
