"""What the final surrogate can tell with no further simulator calls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_qrbdo._assessment.design.optimum import find_best, local_optimum
from botorch_qrbdo._checks import finite
from botorch_qrbdo._models.kriging import Kriging
from botorch_qrbdo._problem.definitions import target_index
from botorch_qrbdo._problem.distributions import Distribution, normal_cdf
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._quantiles.statistics import Z95
from botorch_qrbdo._study.result import Result, assessment_of
from botorch_qrbdo._threads import serial_blas

USUAL_SHIFTS = (-0.5, -0.25, 0.0, 0.25, 0.5)  # in index: farther from its target, a study has few runs
_MEAN_SAMPLES = 1024
_AT_THE_LIMIT = 0.01  # in index: a search ends this near to a limit that holds it back
_STEP = 0.01  # in normal score, either way, for a derivative
_COUNT_STEP = 0.5  # the same where a conditional count follows, which a small step would seldom change


@dataclass(frozen=True, kw_only=True)
class Alternative:
    """The surrogate's optimum under other requirements. No run has checked it.

    Attributes:
        design: `n_d`.
        cost: Its cost.
        feasible: Whether the surrogate finds that it meets those requirements.
        spread: The half-width of the 95 % bounds on its constraints, in reliability index. Far from the
            study's runs it is large, and the design is only a guess.
    """

    design: Tensor
    cost: float
    feasible: bool
    spread: float


@dataclass(frozen=True, kw_only=True)
class LeaveOneOut:
    """Each distinct successful run's outputs (`n x m`), and their prediction from all the other runs.

    Attributes:
        observed: The simulator's outputs.
        predicted: The predictions.
        lower: Their lower 95 % bounds.
        upper: Their upper 95 % bounds.
        z: The errors in units of the predicted standard deviation.
    """

    observed: Tensor
    predicted: Tensor
    lower: Tensor
    upper: Tensor
    z: Tensor


def _check_optimized(result: Result) -> None:
    if spec_of(result.problem).design is not None:
        raise ValueError("this needs the result of an optimization, and not of one design's reliability")


@serial_blas()
def deterministic_optimum(result: Result) -> Alternative:
    """The cheapest design if every random input were at its mean. What the result costs more is the price of safety."""
    assessment, problem = assessment_of(result), result.problem
    _check_optimized(result)
    assessor, space = assessment.assessor, spec_of(problem).space
    sampler = problem.sampler(_MEAN_SAMPLES, seed=0)

    def at_means(designs: Tensor) -> Tensor:
        return sampler(designs).mean(-2)

    def cost(designs: Tensor) -> Tensor:
        if assessor.random_cost is None:
            return assessor.quick_cost(designs)
        responses = assessor.random_cost.responses
        return space.between_sizes(lambda sizes: responses(at_means(sizes))[:, None], designs)[:, 0]

    def search_functions(unit: np.ndarray) -> np.ndarray:
        designs = space.from_unit(torch.from_numpy(unit))
        X = at_means(designs)
        margins = [statistic.responses(X) for statistic in assessment.statistics]
        scaled = (cost(designs) - result.cost) / assessor.cost_scale
        return torch.column_stack([scaled, *margins, assessor.exact_constraints(designs)]).numpy()

    design, feasible = local_optimum(space, search_functions, result.design)
    predictions = [statistic.predict(at_means(design)[None]) for statistic in assessment.statistics]
    spreads = [Z95 * float(sigma) for value, sigma, _ in predictions if value + Z95 * sigma > -_AT_THE_LIMIT]
    return Alternative(
        design=design, cost=float(cost(design[None])), feasible=feasible, spread=max(spreads, default=0.0)
    )


@serial_blas()
def cost_of_index(result: Result, shifts: Sequence[float] = USUAL_SHIFTS) -> dict[float, Alternative]:
    """The optimum when every target index is raised by each of `shifts` (lowered, if negative), by shift."""
    _check_optimized(result)
    assessor, alternatives = assessment_of(result).assessor, {}
    for shift in (finite("a shift", shift) for shift in shifts):
        targets = [
            replace(t, beta=target_index(None, t.beta + shift) or 0.0) if not t.index_wanted else t
            for t in assessor.spec.targets
        ]
        shifted = replace(assessor, spec=replace(assessor.spec, targets=targets))
        best, _ = find_best(shifted, shifted.assess(result.design), np.random.default_rng(0), final=True)
        alternatives[shift] = Alternative(
            design=best.design, cost=best.cost, feasible=best.violation() == 0, spread=best.spread
        )
    return alternatives


@serial_blas()
def input_importance(result: Result) -> dict[str, dict[str, float]]:
    """For each active constraint or system, the share of each random input in its failures, largest first.

    A share is the squared derivative of the margin in that input's normal score, averaged over the limit state
    where failures occur; the shares sum to one. For a flat limit state and independent inputs they are FORM's
    importance factors. For a discrete input, the derivative is the slope between the neighbouring values.
    Conditional inputs follow those that they depend on, and their own share is that of their remaining scatter.
    """
    assessment, law = assessment_of(result), spec_of(result.problem).law
    design, importance = assessment.design, {}
    for position in assessment.active:
        statistic, band = assessment.statistics[position], assessment.estimates[position].band
        X = band.sample.at(design)
        derivatives = []
        for place, (column, marginal) in enumerate(law.laws.items()):
            moved, links = X.repeat(2, 1, 1), [k for k in law.links if column in (k.column, *k.ancestors)]
            step = _COUNT_STEP if any(link.column in law.counts for link in links) else _STEP
            steps, width = X.new_tensor([[-step], [step]]), X.new_tensor(2 * step)
            if column in law.supports:
                moved[..., column], width = _neighbours(marginal, law.supports[column], X[:, column])
            elif column in law.marginals:
                mean = design[column] if column < len(design) else None
                moved[..., column] = marginal.values_at(marginal.scores_of(X[:, column], mean) + steps, mean)
            for link in links:
                scores = band.sample.correlated[link.position] + steps * (link.position == place)
                moved[..., link.column] = link.values(moved, scores, law.checked)
            derivatives.append(statistic.responses(moved).diff(dim=0)[0] / width)
        squares = torch.stack(derivatives, -1).square()
        shares = band.shares @ (squares / squares.sum(-1, keepdim=True).clamp_min(1e-300))
        named = zip((law.names[column] for column in law.laws), shares.tolist(), strict=True)
        importance[statistic.target.name] = dict(sorted(named, key=lambda item: -item[1]))
    return importance


def _neighbours(law: Distribution, possible: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The `possible` values (`2 x N`) on either side of `values` (`N`), and how far apart (`N`) their scores are."""
    up_to = normal_cdf(law.scores_of(possible))
    middles = torch.special.ndtri((up_to + torch.cat([up_to.new_zeros(1), up_to[:-1]])) / 2)
    places = (torch.bucketize(values.contiguous(), possible) + torch.tensor([[-1], [1]])).clamp(0, len(possible) - 1)
    return possible[places], middles[places].diff(dim=0)[0].nan_to_num(torch.inf).clamp_min(1e-12)


def leave_one_out(result: Result) -> LeaveOneOut:
    """Predict each run from the others, with the final hyperparameters. It needs the package's own Kriging."""
    model = result.model
    if not isinstance(model, Kriging):
        raise ValueError("leave-one-out errors need a result whose model is the package's own Kriging")
    columns = []
    for process, entries in model.located(range(model.num_outputs)):
        y, (mean, sigma) = process.y[:, entries], process.leave_one_out(entries)
        values = torch.stack([y, mean, mean - Z95 * sigma, mean + Z95 * sigma])
        values = process.output_map[entries].inverse(values)[0]
        z = (y - mean).abs() / sigma * (values[0] - values[1]).sign()
        columns.append(torch.stack([*values[:2], *values[2:].aminmax(dim=0), z]))
    observed, predicted, lower, upper, z = torch.cat(columns, -1)
    return LeaveOneOut(observed=observed, predicted=predicted, lower=lower, upper=upper, z=z)
