"""Runs at a design's extreme inputs, which look for failure regions that the runs near a known one cannot show."""

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_qrbdo._checks import as_double
from botorch_qrbdo._problem.inputs import BaseSample
from botorch_qrbdo._problem.sampling import sobol_scores
from botorch_qrbdo._search.diagnostics import constant_outputs
from botorch_qrbdo._search.round import Round
from botorch_qrbdo._search.state import Run

_UNSEEN = 0.5  # a distance from all runs, in the unit cube, at which a failure region could hide
_STEP_BACK = 0.8


def gaps(round_: Round, X: Tensor, chosen: Sequence[Tensor]) -> Tensor:
    """The distance (`N`) in the unit cube from `X` (`N x s`) to the nearest good, pending or `chosen` run."""
    evidence, width = round_.evidence, round_.problem.augmented_space.bounds.diff(dim=0)
    return torch.cdist(X / width, torch.cat([evidence.X, evidence.pending, *chosen]) / width).amin(-1)


def made(round_: Round) -> list[Run]:
    """The probes asked for so far."""
    ids = {probe["id"] for probe in round_.memory.notes.get("probes", ())}
    return [run for run in round_.evidence.runs if run.id in ids]


def _steps_back(round_: Round, beta: float) -> list[dict]:
    """A less extreme probe behind each that crossed a limit: one run alone does not show where a region begins."""
    probes, problem = round_.memory.notes.get("probes", ()), round_.problem
    # In a parallel group one output may cross its limit with no harm, and often does.
    if any(len(group) > 1 for target in problem._targets for group in target.groups):
        return []
    m = len(problem.constraints)
    crossed = {run.id for run in made(round_) if run.succeeded and (problem.margins(run.y)[:m] > 0).any()}
    unfollowed = crossed - {probe["behind"] for probe in probes}
    return [
        {"scores": (_STEP_BACK * scores).tolist(), "behind": probe["id"]}
        for probe in probes
        if probe["id"] in unfollowed and (scores := as_double(probe["scores"])).norm() > 0.7 * beta
    ]


def due(round_: Round, design: Tensor, k: int) -> tuple[list[dict], list[Tensor]]:
    """Up to `k` probes that are due at `design`: their entries for the notes, and their points (each `1 x s`).

    The rarer the failures, the less the initial design has seen of such inputs, and the more probes there may be.
    """
    law, beta = round_.problem._law, max(0.0, *(target.beta for target in round_.problem._targets))
    r, rarity = len(law.laws), min(max(beta - 3, 0.0), 1.5)
    allowed, unseen = 1 + int(2 * r * rarity), _UNSEEN - 0.1 * rarity
    if constant_outputs(round_):  # such as a plastic strain: nothing hints at where it starts
        allowed, unseen = max(allowed, min(4 * r, 24)), 0.2

    def inputs(scores: Tensor) -> Tensor:
        return round_.problem._runnable(BaseSample(law, scores).at(design))

    entries = _steps_back(round_, beta)[:k]
    points = [inputs(as_double([entry["scores"]])) for entry in entries]
    axes = torch.eye(r, dtype=torch.float64)
    directions = torch.cat([axes, -axes, sobol_scores(32, r, round_.seed)])
    scores = (beta + 0.5) * directions / directions.norm(dim=-1, keepdim=True)
    X, spent = inputs(scores), sum(0.5 if run.failure else 1 for run in made(round_))
    while len(points) < k and spent + len(points) < allowed:
        gap, row = gaps(round_, X, points).where(round_.failures.risk(X) == 0, 0).max(0)
        if gap < unseen:
            break
        entries.append({"scores": scores[row].tolist(), "behind": None})
        points.append(X[row, None])
    return [entry | {"id": run_id} for run_id, entry in enumerate(entries, round_.evidence.next_id)], points
