"""When a run goes to the coarse model, and when a fine run repeats one of its runs."""

import torch
from torch import Tensor

from botorch_qrbdo._base.runs import stack
from botorch_qrbdo._base.scales import unit_distances
from botorch_qrbdo._strategy.acquisition.enrichment import Enrichment
from botorch_qrbdo._strategy.acquisition.scoring import scores_of
from botorch_qrbdo._strategy.acquisition.variance import MultiFidelityQuantileVarianceReduction
from botorch_qrbdo._strategy.initial import coarse_design
from botorch_qrbdo._strategy.round import Ask, Round
from botorch_qrbdo._surrogate.censoring import find_censoring

# A round asks for coarse runs that cost up to this share of a fine run, and for at most this many. They come in batches
# since planning a round takes time too.
_ROUND_COST, _LARGEST_ROUND = 0.2, 8
_ALWAYS_PAIRED = 0.05  # a coarse run this cheap follows every fine one
# Coarse runs may cost a share of the fine runs so far, plus an allowance in fine runs, and their number is capped.
# Without a limit, a coarse model that is not smooth would be run for ever.
_SHARE, _ALLOWANCE, _MOST = 0.3, 3.0, 400
_MOST_REPEATS = 3  # fine runs: what a coarse model may cost that collapses where the fine one does not


def coarse_budget(round_: Round) -> int:
    """How many more coarse runs are worth asking for."""
    if round_.coarse_cost is None or not any(fit.used for fit in round_.surrogate.coarse.values()):
        return 0
    worth = int((_ALLOWANCE + _SHARE * round_.evidence.n_calls) / round_.coarse_cost)
    first = len(round_.evidence.coarse.asked_for("initial"))
    return min(worth + first, _MOST) - len(round_.evidence.coarse.runs)


def paired(round_: Round, most: float) -> Ask | None:
    """Coarse runs at the points of fine ones, which show the models' difference itself, for `most` fine runs in all."""
    if round_.coarse_cost is None:
        return None
    evidence = round_.evidence
    known = {tuple(run.asked or run.x) for run in evidence.coarse.runs}
    points = dict.fromkeys(tuple(run.asked or run.x) for run in evidence.successes[::-1] if not run.collapsed)
    left = max(int(most / round_.coarse_cost) - len(evidence.coarse.asked_for("pair")), 0)
    chosen = [x for x in points if x not in known][: min(left, round_.requested or left)]
    return Ask.of(stack(chosen, evidence.s), "pair", coarse=True) or None


def coarse_runs_due(round_: Round) -> Ask | None:
    """Those that need no surrogate: the initial ones, if the coarse model came late, and pairs of fine runs."""
    if round_.coarse_cost is None:
        return None
    if ask := coarse_design(round_):
        return ask
    return paired(round_, _ALWAYS_PAIRED * round_.evidence.n_calls) if round_.coarse_cost <= _ALWAYS_PAIRED else None


def repeat_of_a_loss(round_: Round) -> Ask | None:
    """A fine run where the coarse model collapsed or lost values, while no fine run has lost the same ones.

    The few fine runs could all miss such a region. The first repeat goes deep into it, and later ones only to inputs
    that a design has had.
    """
    evidence, coarse = round_.evidence, round_.evidence.coarse
    if not len(coarse.X) or (made := len(evidence.asked_for("loss"))) >= _MOST_REPEATS:
        return None
    lost = find_censoring(round_.spec, coarse.X, coarse.Y).lost(coarse.Y)
    rows = (lost & ~round_.surrogate.censoring.lost(evidence.Y).any(0)).any(-1)
    if not rows.any() or rows.all():
        return None
    at_a_design = torch.tensor([bool(run.purpose and run.purpose.kind != "initial") for run in coarse.successes])
    if not len(X := round_.runnable(coarse.X[rows & (at_a_design | (not made))], round_.pending())):
        return None
    depths = unit_distances(X, coarse.X[~rows], round_.spec.frame).amin(-1)
    return Ask.of(X[depths.argmax(), None], "loss")


def untried(round_: Round, X: Tensor) -> Tensor:
    """Those of `X` (`N x s`), moved into the augmented space, that are new to the coarse model and should give values.

    Where it has failed or collapsed, it is likely to again.
    """
    X, runs = round_.spec.runnable(X), round_.evidence.coarse.runs
    gaps, nearest = unit_distances(X, stack([run.x for run in runs], X.shape[1]), round_.spec.frame).min(-1)
    barren = torch.tensor([run.failure is not None or run.collapsed for run in runs])
    return X[(gaps > 0) & ~barren[nearest]]


def _with_fidelity(X: Tensor, fidelity: float) -> Tensor:
    return torch.nn.functional.pad(X, (0, 1), value=fidelity)


def coarse_instead(round_: Round, need: Enrichment, candidates: Tensor, kind: str) -> Ask | None:
    """Coarse runs among `candidates` (`N x s`), for as long as each tells more for its cost than a fine run would."""
    cost, budget = round_.coarse_cost, coarse_budget(round_)
    if cost is None or budget <= 0 or not len(own := untried(round_, candidates)):
        return None
    evidence, points = round_.evidence, torch.cat([_with_fidelity(own, 0), _with_fidelity(candidates, 1)])
    pending = torch.cat([_with_fidelity(evidence.pending, 1), _with_fidelity(evidence.coarse.pending, 0)])
    acquisition = MultiFidelityQuantileVarianceReduction(
        need.model, need.samples, weights=need.weights, coarse_cost=cost
    )
    rows: list[int] = []
    size = round_.requested or max(min(int(_ROUND_COST / cost), _LARGEST_ROUND), round_.batch_size)
    for _ in range(min(budget, size)):
        acquisition.set_X_pending(torch.cat([pending, points[rows]]))
        scores = scores_of(acquisition, points, 1).index_fill(0, torch.tensor(rows, dtype=torch.long), 0.0)
        if (row := int(scores.argmax())) >= len(own) or scores[row] <= 0:
            break
        rows.append(row)
    return Ask.of(own[rows], kind, coarse=True) if rows else None
