"""What the stages know and remember. All of it is plain data, so that a study can be stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


@dataclass(kw_only=True)
class Run:
    """One simulator call. It is pending until it has outputs or a failure.

    Attributes:
        id: Its place in the order in which runs were asked for, or told if never asked.
        x: The inputs that were run; while it is pending, those asked for.
        y: The outputs.
        failure: Why it failed.
        forecast: The outputs that the surrogate expected, then one sigma below and above: `3 x m`.
        asked: The inputs that the study asked for, if it did.
        retry_of: The id of the failed run that it repeats.
    """

    id: int
    x: list[float]
    y: list[float] | None = None
    failure: str | None = None
    forecast: list[list[float]] | None = None
    asked: list[float] | None = None
    retry_of: int | None = None

    @property
    def pending(self) -> bool:
        return self.y is None and self.failure is None

    @property
    def succeeded(self) -> bool:
        return self.y is not None and self.failure is None


def stack(rows: Sequence[Any], width: int) -> Tensor:
    """Rows of numbers as a `len(rows) x width` tensor."""
    return torch.tensor(rows, dtype=torch.float64).reshape(len(rows), width)


def outputs_of(runs: Sequence[Run], m: int) -> Tensor:
    """The outputs (`len(runs) x m`) of finished runs, with NaN for those that failed."""
    return stack([run.y if run.succeeded else [torch.nan] * m for run in runs], m)


@dataclass(frozen=True)
class Evidence:
    """The runs of a study with `s` inputs and `m` outputs, in the order of their ids."""

    runs: Sequence[Run]
    next_id: int
    s: int
    m: int

    @cached_property
    def successes(self) -> list[Run]:
        return [run for run in self.runs if run.succeeded]

    @cached_property
    def X(self) -> Tensor:
        return stack([run.x for run in self.successes], self.s)

    @cached_property
    def Y(self) -> Tensor:
        return stack([run.y for run in self.successes], self.m)

    @cached_property
    def failed(self) -> Tensor:
        """The distinct inputs that failed, and did not succeed on another try."""
        worked = {tuple(run.x) for run in self.successes}
        failed = dict.fromkeys(tuple(run.x) for run in self.runs if run.failure is not None)
        return stack([x for x in failed if x not in worked], self.s)

    @cached_property
    def pending(self) -> Tensor:
        return stack([run.x for run in self.runs if run.pending], self.s)

    @property
    def n_calls(self) -> int:
        return len(self.runs) - len(self.pending)


@dataclass(kw_only=True)
class Memory:
    """What carries over from one round to the next, beside the runs.

    Attributes:
        stage: The position of the current stage in the strategy.
        initial: The points of the initial design that have not been asked for.
        hyperparameters: The last good ones, for each output.
        fitted_at: The number of runs to which they were fitted.
        restarted_at: The same, for the last fit from fresh starts.
        design: The best design so far.
        notes: What each stage keeps for itself.
    """

    stage: int = 0
    initial: list[list[float]] = field(default_factory=list)
    hyperparameters: list[list[float]] | None = None
    fitted_at: int = 0
    restarted_at: int = 0
    design: list[float] | None = None
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Step:
    """One entry of a study's history: a design that was checked, or a round of the global stage.

    Attributes:
        stage: `"initial"`, `"global"`, `"search"`, `"explore"`, `"confirm"` or `"refine"`.
        n_calls: The runs finished by then.
        design: The design checked, if any.
        cost: Its cost.
        feasible: Whether the surrogate found that it meets all constraints.
        best: Whether it was then the best design.
        spread: The stage's measure of uncertainty: the half-width in index for the default strategy, and
            `eta` or `eta_q` for the published one.
        threshold: The largest spread allowed.
        n_added: The runs asked for as a result.
    """

    stage: str
    n_calls: int
    design: tuple[float, ...] | None = None
    cost: float | None = None
    feasible: bool | None = None
    best: bool = False
    spread: float | None = None
    threshold: float | None = None
    n_added: int = 0
