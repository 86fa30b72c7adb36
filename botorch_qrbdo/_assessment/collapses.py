"""Runs that collapsed: past every limit, with no values.

Making every output jump there would spoil every model. So a collapse is put down to the limit that was nearest,
whose output is censored. All other targets then fail with it, in series.
"""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_qrbdo._models.censoring import EXACT, MISSING
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._models.predictors import predictor_for
from botorch_qrbdo._problem.outputs import Output
from botorch_qrbdo._problem.specification import Specification


def without_values(spec: Specification, Y: Tensor, sides: Tensor, collapsed: Tensor) -> tuple[Tensor, Tensor]:
    """`Y` and `sides` (`n x m`) with the `collapsed` rows missing. If all are, they get a value past the limit."""
    lower, upper = spec.limits
    if collapsed.all():
        past = (upper + upper.abs() + 1).where(upper.isfinite(), lower - lower.abs() - 1).nan_to_num(0.0, 0.0, 0.0)
        return past.expand_as(Y).clone(), torch.full_like(sides, EXACT)
    return Y[~collapsed].mean(0).where(collapsed[:, None], Y), sides.masked_fill(collapsed[:, None], MISSING)


def blamed(
    spec: Specification, model: Kriging | None, X: Tensor, Y: Tensor, sides: Tensor, collapsed: Tensor
) -> tuple[Specification, Tensor, Tensor]:
    """The problem with its collapses in series, and `Y` and `sides` with a bound in each `collapsed` row.

    `model` has not seen those rows. Without one, every limit gets the blame.
    """
    Y, sides, rows = Y.clone(), sides.clone(), collapsed.nonzero()[:, 0]
    entries, signs, limits = (torch.cat(part) for part in zip(*(o.sides for o in spec.constraints), strict=True))
    owners = torch.cat([torch.full_like(output.sides[0], k) for k, output in enumerate(spec.constraints)])
    columns = torch.cat([output.columns[output.sides[0]] for output in spec.constraints])
    # A collapse begins beyond every value that has been seen.
    onsets = signs * (signs * Y[~collapsed][:, columns]).amax(0).maximum(signs * limits)
    if model is None:
        Y[rows[:, None], columns], sides[rows[:, None], columns] = onsets, signs.long()
        return spec, Y, sides
    output_map = model.output_map[columns]
    mean, sigma = predictor_for(model.modelled()).mean_and_sigma(X[rows], columns)
    blame = (signs * output_map.direction * (mean - output_map.forward(onsets)) / sigma).argmax(-1)
    Y[rows, columns[blame]], sides[rows, columns[blame]] = onsets[blame], signs[blame].long()

    added: dict[int, Output] = {}
    for k in owners[blame].unique().tolist():
        output, own = spec.outputs[k], owners == k
        lower, upper = output.lower.clone(), output.upper.clone()
        upper[entries[own & (signs > 0)]], lower[entries[own & (signs < 0)]] = (
            onsets[own & (signs > 0)],
            onsets[own & (signs < 0)],
        )
        added[k] = replace(output, name=f"{output.name} at collapse", lower=lower, upper=upper, is_collapse=True)
    places = {k: place for place, k in enumerate(added, len(spec.outputs))}
    targets = [
        replace(t, groups=(*t.groups, *((places[k],) for k in added if (k,) not in t.groups))) for t in spec.targets
    ]
    if targets == spec.targets:
        return spec, Y, sides
    return replace(spec, outputs=(*spec.outputs, *added.values()), targets=targets), Y, sides
