"""Whether a study has a coarse model, and what does not go with one."""

from typing import Any

from botorch_qrbdo._checks import probability
from botorch_qrbdo._strategies.strategy import Strategy
from botorch_qrbdo._study.ledger import Ledger

# The driver passes this as `coarse_cost` if it has no coarse model, so that a cost in the study's file is ignored.
NO_COARSE_MODEL: Any = object()


def check_coarse(subject: str, strategy: Strategy | None, gradients: bool) -> None:
    """Refuse what a coarse model, which `subject` stands for, cannot be used with."""
    if gradients:
        raise ValueError(f"{subject} cannot be combined with gradients=; give one of the two")
    if strategy is not None and strategy.paper is not None:
        raise ValueError(f"{subject} cannot be combined with Strategy.published; use Strategy()")
    if strategy is not None and strategy.model is not None:
        raise ValueError(f"{subject} cannot be combined with Strategy(model=), which learns only one simulator")


def checked_cost(given: Any, strategy: Strategy | None, gradients: bool) -> Any:
    """A `coarse_cost` as it was given, checked before any file is opened."""
    if given is None or given is NO_COARSE_MODEL:
        return given
    cost = probability("coarse_cost, the cost of a coarse run as a share of a fine one,", given)
    check_coarse("a coarse model (coarse=, coarse_cost=)", strategy, gradients)
    return cost


def open_coarse_cost(ledger: Ledger, given: Any, strategy: Strategy, gradients: bool) -> float | None:
    """The cost of a coarse run, if one can be made: as `given`, or else as stored."""
    if given is NO_COARSE_MODEL or (cost := given or ledger.coarse_cost) is None:
        return None
    check_coarse("a coarse model" if given else f"the coarse model of {ledger.path}", strategy, gradients)
    if cost != ledger.coarse_cost:
        (ledger.defer if ledger.was_stored else ledger.commit)({"type": "coarse", "cost": cost})
    return float(cost)
