"""What a check is: one reason not to believe an answer yet, the runs that would tell, and what the user reads."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from botorch_qrbdo._reliability.assessor import Assessment
from botorch_qrbdo._reliability.verdict.constraints import ConstraintResult
from botorch_qrbdo._search.optimum import DesignScan
from botorch_qrbdo._strategy.claims import is_tested
from botorch_qrbdo._strategy.round import Ask, Round, Stop

_GRAVEST_FIRST = ("failed_runs", "infeasible", "unverified")


@dataclass(frozen=True)
class Candidate:
    """The `best` design of a round, and the `scan` of the others.

    There is no scan if no other design is in question: in a study of one design, or while this one's tests are run.
    """

    round_: Round
    best: Assessment
    scan: DesignScan | None = None

    @property
    def claimable(self) -> bool:
        """Whether the design's bounds are ready for validation, and it misses no target that another might meet."""
        return self.best.testable and (self.scan is None or self.best.violation() == 0)

    @cached_property
    def tested(self) -> bool:
        """Whether the design's bounds are claimed, and all their validation runs have ended."""
        return is_tested(self.round_, self.best)


@dataclass(frozen=True)
class Answer:
    """What a study is about to report: its `design`, its `constraints`, and the `reason` for which it stops."""

    round_: Round
    design: Assessment
    constraints: Mapping[str, ConstraintResult]
    reason: str


@dataclass(frozen=True)
class Doubt:
    """A warning, which `voids` the verdict or only qualifies it.

    Attributes:
        stop: If the doubt voids the verdict, the stop reason that takes the place of `"converged"`.
        explains: The other stop reasons that `stop` replaces, since this doubt is their likely cause.
        hides_saving: Whether a cheaper design may exist that the surrogate cannot show, so that no saving is stated.
    """

    text: str
    voids: bool = False
    stop: str = "unverified"
    explains: tuple[str, ...] = ()
    hides_saving: bool = False


@dataclass(frozen=True, kw_only=True)
class Check:
    """A study has converged when no check asks for runs, and no doubt voids its verdict.

    Attributes:
        runs: Asks for the runs that would tell, or ends the study, or passes with none. It is called only once
            the checks before it have passed.
        doubts: The warnings about the answer, whatever the strategy and however it stopped.
    """

    runs: Callable[[Candidate], Ask | Stop | None] = lambda candidate: None
    doubts: Callable[[Answer], Iterable[Doubt]] = lambda answer: ()


def stop_despite(reason: str, doubts: Iterable[Doubt]) -> str:
    """The stop reason that `doubts` leave of `reason`. They can withdraw convergence, but never grant it."""
    stops = [doubt.stop for doubt in doubts if doubt.voids and reason in ("converged", *doubt.explains)]
    return min(stops, key=_GRAVEST_FIRST.index, default=reason)
