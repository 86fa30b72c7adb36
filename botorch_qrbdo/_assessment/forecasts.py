"""What the surrogate expects of a run, and how wrong it has been."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_qrbdo._assessment.margins import Margins
from botorch_qrbdo._checks import as_double
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._quantiles.statistics import Calibration
from botorch_qrbdo._runs import Run

_LARGEST_SURPRISE = 3.0  # in sigmas; the refit has already learnt from a larger one
# The newest fifth of the runs shows how good forecasts are now; fewer than four would be mostly chance.
_NEWEST_PART, _FEWEST_FORECASTS = 5, 4
_BIAS_SCALE = 1.0  # in sigmas: how large a bias may be, before any run has shown it
_FINEST_SIGMA = 0.01  # of the smallest scatter worth resolving: an exact forecast still misses by rounding


def forecast(margins: Margins, X: Tensor) -> tuple[Tensor, Tensor]:
    """What runs at `X` (`k x s`) should give, of each output or of a field's worst entry.

    Returns:
        The expected values, then those at one sigma either way (`k x 3 x K`), and their columns (`k x K`).
    """
    entries, forecasts = margins.entries, []
    columns = torch.stack(
        [
            sides.columns.expand(len(X)) if len(sides) == 1 else sides.columns[entries.worst(X, sides)[2]]
            for sides in margins.sides
        ],
        -1,
    )
    for x, own in zip(X, columns, strict=True):
        mean, sigma = entries.mean_and_sigma(x, own.tolist())
        sigma = (sigma.square() + mean.new_tensor([entries.noise(column) for column in own.tolist()])).sqrt()
        forecasts.append(margins.output_map[own].inverse(torch.stack([mean, mean - sigma, mean + sigma]))[0])
    return torch.stack(forecasts), columns


@dataclass(frozen=True)
class Surprises:
    """Forecasts of `k` runs against what they gave, as margins: each `k x K`, and NaN where there was none."""

    expected: Tensor
    errors: Tensor
    sigmas: Tensor


def surprises(margins: Margins, runs: Sequence[Run]) -> Surprises:
    """Those of successful `runs` that have forecasts."""
    found = torch.full((3, len(runs), len(margins.sides)), torch.nan, dtype=torch.float64)
    owners = torch.full(margins.output_map.rows.shape[1:], -1)
    for k, sides in enumerate(margins.sides):
        owners[sides.columns] = k
    for row, run in enumerate(runs):
        assert run.y is not None
        columns = run.forecast_columns or list(range(len(run.y)))
        values = as_double([*(run.forecast or ()), [run.y[column] for column in columns]])
        expected, below, above, seen = margins.output_map[columns].forward(values)
        if run.x != run.asked:  # A forecast is for the inputs asked for, which the solver's deck may have rounded.
            expected = expected + margins.entries.mean(as_double([run.asked, run.x]), columns).diff(dim=0)[0]
        parts = (part.tolist() for part in (owners[columns], expected, seen - expected, (above - below).abs() / 2))
        for column, k, value, error, sigma in zip(columns, *parts, strict=True):
            if k >= 0:
                sides = margins.sides[k]
                sides = sides if len(sides) == 1 else sides[sides.columns == column]
                margin, side = (sides.gains * (value - sides.levels)).max(0)
                found[:, row, k] = torch.stack([margin, sides.gains[side] * error, sides.gains[side].abs() * sigma])
    return Surprises(found[0], found[1], found[2].maximum(_FINEST_SIGMA * margins.floors))


def _inflation(margins: Margins, successes: Sequence[Run]) -> Tensor:
    """By how much the newest forecasts, or the leave-one-out errors, exceeded their sigmas: `K`, at least one."""
    ratios = [torch.ones_like(margins.typical)[None]]
    newest = [run for run in successes if run.forecast is not None][
        -max(_FEWEST_FORECASTS, len(successes) // _NEWEST_PART) :
    ]
    if newest:
        found = surprises(margins, newest)
        ratios.append(found.errors / found.sigmas)
    if isinstance(model := margins.entries_model, Kriging) and len(model.processes[0].y) > 2:
        ratios.append(torch.stack([_left_out(model, margins, k) for k in range(len(margins.sides))], -1))
    sizes = [ratio.abs().clamp_max(_LARGEST_SURPRISE).square().nanmean(0).nan_to_num(0.0).sqrt() for ratio in ratios]
    return torch.stack(sizes).amax(0)


def calibrated(margins: Margins, successes: Sequence[Run]) -> Margins:
    """`margins` with what the runs say of their errors."""
    inflation, bias = _inflation(margins, successes), torch.zeros(2, len(margins.sides), dtype=torch.float64)
    if isinstance(model := margins.entries_model, Kriging):
        for k in range(len(margins.sides)):
            # The runs after the initial design lie near the limit.
            errors = (_left_out(model, margins, k) / inflation[k])[model.processes[0].n_inputs + 3 :]
            weight = len(errors) + _BIAS_SCALE**-2
            bias[0, k], bias[1, k] = errors.clamp(-_LARGEST_SURPRISE, _LARGEST_SURPRISE).sum() / weight, weight**-0.5
    return replace(margins, calibration=Calibration(inflation, *bias))


def _left_out(model: Kriging, margins: Margins, output: int) -> Tensor:
    """Each run's leave-one-out error (`n`) in sigmas, at its worst entry."""
    sides = margins.sides[output]
    parts = [
        (process.y[:, entries], *process.leave_one_out(entries)) for process, entries in model.located(sides.columns)
    ]
    seen, mean, sigma = (torch.cat(part, -1) for part in zip(*parts, strict=True))
    worst = sides.margins(seen).argmax(-1, keepdim=True)
    return ((seen - mean).gather(-1, worst) / sigma.gather(-1, worst))[:, 0]
