"""What a plot shows: the names that the user asks for, or else those that matter most."""

import math
from collections.abc import Collection, Iterable

from botorch_qrbdo._study.result import Result


class NothingToPlot(ValueError):
    """The request is sound, but this result holds no data for it."""


def position(kind: str, name: str, names: Iterable[str]) -> int:
    """The place of `name` among `names`, which are of the given `kind`."""
    known = list(names)
    if name not in known:
        raise ValueError(f"{name!r} is not one of the {kind} {known}")
    return known.index(name)


def chosen_constraint(result: Result, name: str | None, among: Collection[str] = ()) -> str:
    """The constraint or system `name`, or else the active one with the least index to spare, if given `among` some."""
    if name is not None:
        position("constraints", name, result.constraints)
        return name
    spare = {
        name: (not c.active, math.inf if math.isnan(c.beta) else c.beta - (c.target_beta or 0))
        for name, c in result.constraints.items()
        if (name in among if among else c.verdict != "in system")
    }
    return min(spare, key=spare.__getitem__)


def chosen_pair(kind: str, x: str | None, y: str | None, names: Iterable[str], ranked: list[int]) -> list[int]:
    """The places of `x` and `y` among `names`. The first of `ranked` stand in for those not given."""
    known = list(names)
    given = [None if name is None else position(kind, name, known) for name in (x, y)]
    if x is not None and x == y:
        raise ValueError(f"x and y must be two different {kind}, got {x!r} twice")
    spare = sorted([column for column in ranked if column not in given][: given.count(None)])
    # With a single name there is no spare one for y.
    return [spare.pop(0) if column is None else column for column in given[: max(len(known), 1 + bool(y))]]
