"""Looking for designs that the surrogate's uncertainty may be hiding."""

from dataclasses import replace

from torch import Tensor

from botorch_qrbdo._assessment.assessor import Assessment, Optimism
from botorch_qrbdo._assessment.optimum import APART, WORTH_SAVING, Survey, distance, evolve, possible_saving, settle
from botorch_qrbdo._runs import stack
from botorch_qrbdo._strategies.default.narrowing import narrow, record
from botorch_qrbdo._strategies.initial import fill_gaps
from botorch_qrbdo._strategies.round import Round, Stop

# The benefit of the doubt. With a tolerance to spare, a rival is better by more than the accuracy asked for.
_OPTIMISM, _LAST_OPTIMISM = Optimism(1.5, spare=1.0), Optimism(3.0, spare=1.0)
_SAVING_RUNS, _SAVING_RUNS_EACH = 10, 4  # and for each input: with noise, the bounds may never get that narrow
_STEP_ASIDE, _NEARBY = 0.06, 0.3  # of a variable's range
_MOST_SLOPE_TESTS = 2  # a second if the first has moved the design
_CHEAPER = 1e-4  # of the cost's scale: less is the search's own imprecision
_SPARE = 0.1  # in index: about the error of a rough assessment's correction
_PATIENCE = 5  # runs, beyond one for each input, before a study is called infeasible


def _as_rival(start: Assessment, best: Assessment) -> Assessment | None:
    """The optimistic optimum from `start`, if it would beat `best` by more than the tolerance explains."""
    rival = settle(start, _OPTIMISM)
    cheaper = rival.optimistic_cost(_OPTIMISM) < best.cost - _CHEAPER * best.cost_scale
    # The search caps a large correction, but a rival must be plausible with all of it.
    plausible = all(
        e.value < _OPTIMISM.sigmas * e.sigma + _SPARE * e.unit
        for e, free in zip(rival.estimates, rival.floating, strict=True)
        if not free
    )
    # A rival with narrow bounds is worth a run only as another optimum, and not as this one's sampling noise.
    elsewhere = rival.violation() == 0 and distance(best.assessor, best.design, rival.design) > APART
    return rival if cheaper and plausible and rival.violation(_OPTIMISM) == 0 and (rival.wide or elsewhere) else None


def explore(round_: Round, best: Assessment, survey: Survey, *, thorough: bool) -> Tensor | None:
    """Runs at a design that could be both feasible and cheaper than `best`, if one is found."""
    assessor = round_.assessor
    rival = _as_rival(replace(best, fine=False), best)
    for design in survey.likeliest(2, [best.design]):
        rival = rival or _as_rival(assessor.assess(design), best)
    if rival is None and thorough:
        design = evolve(best, _OPTIMISM, round_.rng)
        if assessor.survey_cost(design[None]) < assessor.survey_cost(best.design[None]):
            rival = _as_rival(assessor.assess(design), best)
    if rival is None:
        points = _seek_saving(round_, best)
        return _test_slopes(round_, best) if points is None else points
    _follow(round_, rival)
    return narrow(round_, rival)


def _seek_saving(round_: Round, best: Assessment) -> Tensor | None:
    """Runs where errors within the tolerance, of many constraints or in a flat valley, could add up to a saving."""
    memory = round_.memory.default
    if memory.saving_runs >= _SAVING_RUNS + _SAVING_RUNS_EACH * round_.spec.n_varying:
        return None
    saving, cheapest = possible_saving(best, by_runs=True)
    if saving <= WORTH_SAVING:
        return None
    memory.saving_runs += round_.size()
    _follow(round_, cheapest)
    return narrow(round_, cheapest)


def _test_slopes(round_: Round, best: Assessment) -> Tensor | None:
    """A run a step aside in each variable that the runs near `best` have not varied.

    That no neighbour is cheaper rests on the slopes in those variables. The surrogate has them from distant runs
    alone, and can be sure of them and wrong.
    """
    memory, space, n_d = round_.memory.default, round_.spec.space, len(best.design)
    if n_d == 1 or memory.slope_tests >= _MOST_SLOPE_TESTS:
        return None
    here = space.to_unit(best.design)
    chosen = stack([run.asked for run in round_.evidence.runs if run.forecast is not None], round_.evidence.s)
    offsets = (space.to_unit(chosen[:, :n_d]) - here).abs()
    unvaried = ~(offsets[offsets.amax(-1) < _NEARBY] > _STEP_ASIDE / 2).any(0)
    # Up and down in turn, as one variable is traded for another; inward at a bound.
    step = _STEP_ASIDE * unvaried * (-1) ** unvaried.cumsum(0)
    aside = space.snap(space.from_unit(here + step.where((here + step - 0.5).abs() <= 0.5, -step)))
    if distance(round_.assessor, best.design, aside) <= _STEP_ASIDE / 2:
        return None
    memory.slope_tests += 1
    _follow(round_, neighbour := round_.assessor.assess(aside))
    return narrow(round_, neighbour)


def _follow(round_: Round, rival: Assessment) -> None:
    record(round_, "explore", rival)
    round_.memory.default.rival = rival.design.tolist()


def seek_feasible(round_: Round, nearest: Assessment, survey: Survey) -> Tensor | Stop:
    """Run where a feasible design is likeliest, and give up only when several rounds show none."""
    memory, n = round_.memory.default, len(round_.evidence.X)
    starts = [nearest, *map(round_.assessor.assess, survey.likeliest(2, [nearest.design]))]
    likeliest = min(
        (settle(start, _LAST_OPTIMISM) for start in starts), key=lambda found: found.violation(_LAST_OPTIMISM)
    )
    _follow(round_, likeliest)
    if likeliest.violation(_LAST_OPTIMISM) == 0:
        memory.hopeless_since = None
        return narrow(round_, likeliest)
    if memory.hopeless_since is None:
        memory.hopeless_since = n
    hopeless_for = n - memory.hopeless_since
    if hopeless_for > round_.spec.n_varying + _PATIENCE:
        return Stop("infeasible")
    # The surrogate may be sure and wrong, so every other round goes where it has seen least.
    return fill_gaps(round_, round_.size()) if hopeless_for // round_.size() % 2 else narrow(round_, likeliest)
