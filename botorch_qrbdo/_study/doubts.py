"""The warnings of a result, and whether each voids its verdict."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from botorch_qrbdo._assessment.assessor import LEVELS, Assessment
from botorch_qrbdo._assessment.censoring import describe_censoring
from botorch_qrbdo._assessment.collapse_shares import collapses_govern
from botorch_qrbdo._assessment.diagnostics import (
    clipped_outputs,
    constant_outputs,
    failure_warnings,
    held_back_by_failures,
    undeclared_noise,
)
from botorch_qrbdo._assessment.failing_region import Union
from botorch_qrbdo._assessment.reach import MOST_OUTSIDE, share_outside
from botorch_qrbdo._assessment.rough_costs import why_unreliable
from botorch_qrbdo._assessment.verdict import MET_WITHIN, ConstraintResult
from botorch_qrbdo._checks import as_double
from botorch_qrbdo._labels import brief
from botorch_qrbdo._problem.definitions import required_indices
from botorch_qrbdo._problem.doubts import beyond_the_data, never_varied
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import KEEP_THE_REST, stack
from botorch_qrbdo._strategies.round import Round
from botorch_qrbdo._study.imported_runs import describe_contradiction, describe_noise
from botorch_qrbdo._study.mixed_runs import describe_mixing

Constraints = Mapping[str, ConstraintResult]
_SOME_OUTSIDE = 0.25  # the share of a limit state beyond the augmented space that deserves a warning
_MORE_FAILURES = 1.05  # a failing region that adds less to a probability is not why its target is missed
_MOST_UNKNOWN_COSTS, _COST_SAMPLES = 0.01, 4096  # a smaller share hardly moves a mean; these samples resolve it
_GRAVEST_FIRST = ("failed_runs", "infeasible", "unverified")


@dataclass(frozen=True)
class Doubt:
    """A warning, which `voids` the verdict or only qualifies it.

    Attributes:
        stop: If it voids, the stop reason that takes the place of `"converged"`.
        explains: The other stop reasons whose place that takes, as this is their likely cause.
    """

    text: str
    voids: bool = False
    stop: str = "unverified"
    explains: tuple[str, ...] = ()


def stop_despite(reason: str, doubts: Iterable[Doubt]) -> str:
    """The stop reason that `doubts` leave of `reason`. They can withdraw convergence, but never grant it."""
    stops = [doubt.stop for doubt in doubts if doubt.voids and reason in ("converged", *doubt.explains)]
    return min(stops, key=_GRAVEST_FIRST.index, default=reason)


def of_outputs(round_: Round, design: Assessment) -> Iterator[Doubt]:
    """Noise, kinks, censoring, and outputs that are clipped or never varied."""
    spec, evidence, surrogate, strategy = round_.whole, round_.evidence, round_.surrogate, round_.strategy
    kinked = [name for name, kink in round_.memory.default.kinks.items() if kink.shown]
    fitted = {} if strategy.paper else round_.memory.fits.hyperparameters
    if mixing := describe_mixing(round_):
        yield Doubt(mixing, True)
        return  # Nothing else can be learnt from such runs.
    noises = [] if strategy.noisy else undeclared_noise(design, surrogate, fitted, kinked)
    for noise in noises:
        yield Doubt(describe_noise(surrogate, noise), noise.share > strategy.tolerance)
    if not noises and (contradiction := describe_contradiction(surrogate, design)):
        yield Doubt(contradiction)
    for name in kinked:
        yield Doubt(
            f"Output {name!r} has a kink, as the worst of several failure modes does. A mode that no run has touched "
            "could be missed. Return the modes side by side as a field, Constraint(size=...): it takes fewer runs."
        )
    yield from map(Doubt, describe_censoring(spec, surrogate.censoring, evidence.Y))
    if strategy.model is not None and surrogate.guessed:
        yield Doubt(
            "Your model was given estimates in place of the censored or missing values, and takes them for exact. "
            "Its bounds leave out their error, which only the last test runs have checked."
        )
    for name in clipped_outputs(spec, evidence):
        yield Doubt(
            f"Output {name!r} stops exactly at its limit, and only crossing a limit counts as failure. "
            "If reaching it is a failure, move the limit a little to the safe side."
        )
    for name in constant_outputs(spec, evidence):
        yield Doubt(
            f"Output {name!r} was the same in every run, so its verdict rests only on no change having been seen."
        )


def of_collapses(design: Assessment) -> Iterator[Doubt]:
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


def of_spoilt_runs(round_: Round) -> Iterator[Doubt]:
    """Runs that failed only for want of some values."""
    spec = round_.whole
    Y = stack([run.y for run in round_.evidence.runs if run.failure is not None and run.y], round_.evidence.m)
    spoilt = spec.spoils(Y[Y.isfinite().any(-1)])
    if names := [output.name for output in spec.constraints if spoilt[:, output.columns].any()]:
        n = int(spoilt.any(-1).sum())
        yield Doubt(f"{n} run{'s' * (n > 1)} failed for want of values of {brief(names)}. {KEEP_THE_REST}")


def of_overdue_runs(round_: Round) -> Iterator[Doubt]:
    """Runs that the verdict has not waited for. A solver may hang just where the structure fails."""
    if overdue := [run.x for run in round_.evidence.runs if round_.evidence.is_overdue(run)]:
        where = ", ".join(f"{name} = {x:.6g}" for name, x in zip(round_.whole.input_names, overdue[0], strict=True))
        yield Doubt(
            f"{len(overdue)} run{'s' * (len(overdue) > 1)} had not ended, the first at {where}. The verdict does "
            "without them: if the simulator hangs because the structure fails, the true probability is higher."
        )


def of_reach(design: Assessment) -> Iterator[Doubt]:
    """Limit states beyond the augmented space."""
    shares = {design.statistics[i].target.name: share_outside(design, design.estimates[i].band) for i in design.active}
    for name, share in shares.items():
        if share > _SOME_OUTSIDE:
            yield Doubt(
                f"{share:.0%} of the failures of {name!r} begin outside the augmented space, where no run can check "
                "the surrogate. Widen input_limits, or use a Truncated law if such inputs cannot occur.",
                share > MOST_OUTSIDE,
                explains=("stalled",),  # the bounds stay wide as no run can reach the limit state
            )


def of_rare_events(spec: Specification) -> Iterator[Doubt]:
    """Events that no run can include, and that together could miss a target."""
    return (Doubt(text, True) for text in never_varied(spec.law, spec.box, spec.targets))


def of_indices(design: Assessment, constraints: Constraints) -> Iterator[Doubt]:
    """Indices that were wanted, and lie beyond what runs or measured values can show."""
    found = {s.target.name: constraints[s.target.name].beta for s in design.statistics if s.target.floating}
    for name, index in found.items():
        if not LEVELS[0] <= index <= LEVELS[1]:
            side, end = ("above", LEVELS[1]) if index > 0 else ("below", LEVELS[0])
            yield Doubt(f"The index of {name!r} is beyond the reach of runs, which show only that it is {side} {end}.")
    spec = design.assessor.spec
    if not any(beyond_the_data(spec.law, required_indices(spec.targets))):
        yield from map(Doubt, beyond_the_data(spec.law, found))


def of_cost(design: Assessment) -> Iterator[Doubt]:
    """A random cost that the search cannot be trusted with."""
    if design.assessor.spec.design is None and (fault := why_unreliable(design)):
        yield Doubt(
            f"The random cost {fault}, so its mean and the optimum are not reliable. If that is the price of a "
            "failure, state it as Constraint(failure_cost=...), which is computed from the tail.",
            True,
        )


def cost_bounds(design: Assessment, constraints: Constraints) -> tuple[float, float]:
    """The 95 % bounds of the cost, with that of failures."""
    reach = 0.0 if design.cost_estimate is None else design.cost_estimate.half_width
    priced = [(s.target.price, constraints[s.target.name].pf_bounds) for s in design.statistics]
    low, high = (design.own_cost + side * reach + sum(price * pf[side > 0] for price, pf in priced) for side in (-1, 1))
    return min(low, design.cost), max(high, design.cost)


def of_verdicts(round_: Round, constraints: Constraints) -> Iterator[Doubt]:
    """Targets that are not shown to be met. Of a search, that does not show that no design meets them."""
    advice = " Use a smaller eta_q, or the default Strategy()." * bool(round_.strategy.paper)
    for name, c in constraints.items():
        if c.target_beta is not None and c.verdict != "met":
            yield Doubt(
                f"The index of {name!r} may be {c.target_beta - c.beta_bounds[0]:.2f} short of its target.{advice}",
                True,
                "infeasible" if c.verdict == "violated" and round_.spec.design is not None else "unverified",
            )


def _of_failing_region(text: str) -> Doubt:
    return Doubt(text, True, "failed_runs", explains=("stalled", "infeasible"))


def of_failing_edge(design: Assessment) -> Iterator[Doubt]:
    """A search that a failing region has held back."""
    if design.assessor.spec.design is None and held_back_by_failures(design):
        yield _of_failing_region(
            "The design is at the edge of a region where the simulator keeps failing. A better one may lie inside."
        )


def _of_unknown_costs(round_: Round, design: Assessment) -> Iterator[Doubt]:
    """In a problem with no target, a failing region that holds some of the inputs over which the cost is taken."""
    if not len(lasting := round_.failures.places.lasting):
        return
    X = round_.spec.sampler(_COST_SAMPLES, round_.seed)(design.design)
    share = float((round_.failures.around(lasting).score(X) > 0).double().mean())
    if share > _MOST_UNKNOWN_COSTS:
        yield _of_failing_region(
            f"The simulator gives no cost at about {share:.0%} of this design's inputs, where it is extrapolated. Mend "
            "the simulator there, or add a constraint if the structure is what fails."
        )


def with_failed_runs(
    round_: Round, design: Assessment, constraints: Constraints
) -> tuple[dict[str, ConstraintResult], list[Doubt]]:
    """`constraints` with the probabilities that count a failing region too, and the doubts that failed runs raise."""
    failures, results = round_.failures, dict(constraints)
    if not design.statistics:
        return results, [*_of_unknown_costs(round_, design)]
    doubts = [*map(Doubt, failure_warnings(design, round_.evidence))]
    if not len(failures.places.lasting):
        return results, doubts
    union = Union(design, failures.around(failures.places.lasting), failures.hides)
    names = [s.target.name for s in design.statistics]
    own = as_double([results[name].pf for name in names])
    for name, pf, shortfall in zip(
        names, (own + union.added[1]).tolist(), union.shortfalls(own)[1].tolist(), strict=True
    ):
        results[name] = c = replace(results[name], pf_with_failed_runs=min(pf, 1.0))
        if shortfall > MET_WITHIN * round_.strategy.tolerance and pf > _MORE_FAILURES * c.pf:
            doubts.append(
                _of_failing_region(
                    f"The simulator keeps failing in a region that this design can meet. Counted as failure, it takes "
                    f"the pf of {name!r} to about {min(pf, 1.0):.2g}, against {c.target_pf or c.pf:.3g}. Mend the "
                    "simulator there, or raise Collapse if the structure is what fails."
                )
            )
    return results, doubts
