"""Where runs give only a side, as at a collapse, is the edge known as well as the bounds say?"""

from collections.abc import Iterator

from botorch_qrbdo._assessment.assessor import Assessment
from botorch_qrbdo._assessment.censoring import describe_censoring
from botorch_qrbdo._assessment.collapse_shares import collapses_govern
from botorch_qrbdo._labels import brief
from botorch_qrbdo._strategies.checks.check import Answer, Check, Doubt


def _doubts(answer: Answer) -> Iterator[Doubt]:
    round_ = answer.round_
    yield from map(Doubt, describe_censoring(round_.whole, round_.surrogate.censoring, round_.evidence.Y))
    if round_.strategy.model is not None and round_.surrogate.guessed:
        yield Doubt(
            "Your model was given estimates in place of the censored or missing values, and takes them for exact. "
            "Its bounds leave out their error, which only the last test runs have checked."
        )
    yield from _of_collapses(answer.design)


def _of_collapses(design: Assessment) -> Iterator[Doubt]:
    """Targets that rest on the sides of runs alone."""
    pairs = (
        (design.statistics[i], design.estimates[i])
        for i in sorted({*design.active, *design.undecided})
        if i < len(design.estimates)
    )
    if names := [*dict.fromkeys(s.target.name for s, e in pairs if collapses_govern(design, s, e))]:
        yield Doubt(
            f"Most failures of {brief(names)} are runs that give no value, such as collapses, and show only their "
            "side. If the simulator can return load over capacity as an output, a study takes far fewer runs."
        )


CHECK = Check(doubts=_doubts)
