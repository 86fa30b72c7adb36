"""A study's coarse model: its cost, the options that exclude it, and warnings for a user who overlooks it."""

from dataclasses import dataclass
from typing import Any

from botorch_qrbdo._base.arguments import probability
from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._strategy.strategy import Strategy
from botorch_qrbdo._study.storage.ledger import Ledger

# The driver passes this as `coarse_cost` if it has no coarse model, so that a cost in the study's file is ignored.
NO_COARSE_MODEL: Any = object()


@dataclass
class CoarseWatch:
    """Warns a user who may be giving the coarse model's points to the simulator, and paying for them in full.

    A correct loop calls `is_coarse` only after its `ask`. So an `ask` warns only if there is already a sign that the
    user is unaware of the coarse model.

    Attributes:
        may_be_unaware: Whether the coarse model comes only from the study's file, or a coarse run was told unmarked.
        has_looked: Whether the user has called `is_coarse`.
    """

    may_be_unaware: bool
    has_looked: bool = False

    def asked(self, n: int) -> None:
        """Note that `n` points for the coarse model are about to be handed out."""
        if self.may_be_unaware and not self.has_looked:
            warn(
                f"These {n} points are for the study's coarse model, and not for the simulator. Choose the model by "
                "study.is_coarse(X); giving coarse_cost= to a resumed Study says that you do. To do without a coarse "
                "model, import this study's runs into a new one."
            )

    def told_unmarked(self, n: int) -> None:
        """Note that `n` runs are recorded as coarse only because their points were pending for that model."""
        if n and not self.has_looked:
            self.may_be_unaware = True
            warn(
                f"{n} of these runs are recorded as coarse, since their points were asked of the coarse model. If the "
                "simulator made them, tell them again with coarse=False. Choose each round's model by "
                "study.is_coarse(X), and pass that to tell as coarse=."
            )


def check_coarse(subject: str, strategy: Strategy | None, gradients: bool) -> None:
    """Refuse the options that cannot be used with a coarse model. `subject` names that model in the message."""
    if gradients:
        raise ValueError(f"{subject} cannot be combined with gradients=; give one of the two")
    if strategy is not None and strategy.paper is not None:
        raise ValueError(f"{subject} cannot be combined with Strategy.published; use Strategy()")
    if strategy is not None and strategy.model is not None:
        raise ValueError(f"{subject} cannot be combined with Strategy(model=), which learns only one simulator")


def checked_cost(given: Any, strategy: Strategy | None, gradients: bool) -> Any:
    """The `given` value of `coarse_cost`, checked before any file is opened."""
    if given is None or given is NO_COARSE_MODEL:
        return given
    cost = probability("coarse_cost, the cost of a coarse run as a share of a fine one,", given)
    check_coarse("a coarse model (coarse=, coarse_cost=)", strategy, gradients)
    return cost


def open_coarse_cost(ledger: Ledger, given: Any, strategy: Strategy, gradients: bool) -> float | None:
    """The cost of a coarse run, if one can be made: as `given`, or else as stored."""
    if given is NO_COARSE_MODEL:
        return None
    cost = given or ledger.coarse_cost
    if cost is None:
        return None
    check_coarse("a coarse model" if given else f"the coarse model of {ledger.path}", strategy, gradients)
    if cost != ledger.coarse_cost:
        (ledger.defer if ledger.was_stored else ledger.commit)({"type": "coarse", "cost": cost})
    return float(cost)
