"""The part of the box in which dependent inputs can occur together. A solver may fail outside that part.

An independent input spans the normal scores out to a radius. A dependent one spans the same scores of its law
given the others.
"""

import torch
from torch import Tensor

from botorch_qrbdo._problem.laws.copulas import Block
from botorch_qrbdo._problem.laws.inputs import InputLaw
from botorch_qrbdo._problem.laws.scores import FARTHEST

# The allowance for rounding, in normal score, so that a point that was moved to the edge is not moved again.
_SLACK = 0.01


def spread(law: InputLaw, X: Tensor, unit: Tensor, bounds: Tensor, radius: float, design: Tensor | None) -> Tensor:
    """Space-filling inputs `X` (`n x s`), changed in place to fill only the region where they can occur together.

    Args:
        law: The inputs' joint law.
        X: Points that fill the box.
        unit: The same points in the unit cube, `n x s`.
        bounds: The box, `2 x s`.
        radius: The half-width of the region, in normal score.
        design: The one design (`n_d`) that the runs are for, if there is only one.
    """
    columns, n_d = list(law.laws), len(law.ranges)
    scores: dict[int, Tensor] = {}
    for block in law.blocks:
        own = [columns[position] for position in block.positions]
        # A design variable's own coordinate places its mean, so its scatter takes the coordinate of another row.
        places = torch.stack([unit[:, k].roll(int(k < n_d)) for k in own], -1)
        independent = min(radius, FARTHEST) * (2 * places - 1)
        # Two extremes in one direction lead far out of the box, and would pile up on its faces.
        shrink = (radius / block.dependent(independent).abs().amax(-1, keepdim=True)).clamp_max(1)
        scores |= dict(zip(own, block.dependent(shrink * independent).clamp(-radius, radius).T, strict=True))
    for column in scores.keys() - {link.column for link in law.links}:
        mean = None
        if column < n_d:
            mean = X[:, column].clamp(*law.ranges[column]) if design is None else design[column]
        X[:, column] = law.laws[column].values_at(scores[column], mean).clamp(*bounds[:, column])
    for link in law.links:
        if link.column in scores:
            X[:, link.column] = link.values(X, scores[link.column], law.checked).clamp(*bounds[:, link.column])
        else:
            X[:, link.column] = law.within(link, law.span(link, X, radius), unit[:, link.column], bounds)
    return X


def pulled_in(law: InputLaw, X: Tensor, bounds: Tensor, radius: float) -> Tensor:
    """Inputs `X` (`... x s`) of the box `bounds` (`2 x s`), moved into the region where they can occur together.

    A point outside that region goes to its edge.
    """
    rows = X.reshape(-1, X.shape[-1]).clone()
    for block in law.blocks:
        _pull_block(law, block, rows, bounds, min(radius, FARTHEST))
    for link in law.links:
        values = rows[:, link.column].clamp(*law.span(link, rows, radius)).clamp(*bounds[:, link.column])
        rows[:, link.column] = law.whole(link, values, bounds)
    return rows.reshape(X.shape)


def _pull_block(law: InputLaw, block: Block, X: Tensor, bounds: Tensor, radius: float) -> None:
    own = [list(law.laws)[position] for position in block.positions]
    # A value does not tell its score if the law is discrete, or moves with a design that is not known here.
    if any(k < len(law.ranges) or k in law.supports or any(k == link.column for link in law.links) for k in own):
        return
    scores = torch.stack([law.laws[k].scores_of(X[:, k].detach()) for k in own], -1)
    independent = block.independent(scores.clamp(-radius, radius))
    if (outside := (independent.abs() > radius + _SLACK).any(-1)).any():
        moved = block.dependent(independent[outside].clamp(-radius, radius))
        for column, score in zip(own, moved.T, strict=True):
            X[outside, column] = law.laws[column].values_at(score).clamp(*bounds[:, column])
