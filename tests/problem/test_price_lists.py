"""Costs and soft constraints that look a catalogue size up."""

import math

import pytest
import torch
from support import double, reserve, solve, tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.problem import spec_of

PRICES = {3.1: 10, 4.0: 12, 4.9: 19, 6.2: 17, 7.5: 25}
AREA = {"area": qr.DesignVariable(values=list(PRICES))}
MIXED = AREA | {"bolts": qr.DesignVariable(values=range(3)), "length": qr.DesignVariable(1, 2)}


@pytest.mark.slow
def test_the_cheapest_safe_size_of_a_price_list_is_found():
    result = solve(tie(design=AREA, cost=lambda area: PRICES[area]), reserve)
    assert (result.converged, result.design_by_name, result.cost) == (True, {"area": 6.2}, 17)


@pytest.mark.parametrize(
    "cost",
    [
        lambda area, bolts, length: PRICES[area] * length + [0, 1, 5][bolts],
        lambda area, bolts, length: PRICES[float(area)] * length + {0: 0, 1: 1, 2: 5}[int(bolts)],
        lambda area, bolts, length: PRICES.get(area, 0) * length + bolts**2 + (bolts == 2),
    ],
)
def test_sizes_are_looked_up_beside_continuous_variables(cost):
    spec, designs = spec_of(tie(design=MIXED, cost=cost, soft_constraints=[cost])), double([[4, 2, 1.5], [3.1, 1, 2]])
    assert spec.exact_cost(designs).tolist() == spec.space.raw_soft(designs)[:, 0].tolist() == [23, 21]


def test_a_random_cost_looks_sizes_up_too():
    problem = tie(design=AREA, cost=qr.RandomCost(lambda area, load: PRICES[area] + load / 100))
    assert spec_of(problem).cost(double([[4, 900, 300], [7.5, 100, 300]])).tolist() == [21, 26]


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda area: PRICES[area], r"KeyError\(4.0001\) at \{'area': 4.0001\}.*each size"),
        (lambda area, length: math.sqrt(length) * area, "torch.sqrt"),
        (lambda area, length: PRICES[area] * torch.sqrt(area), "use math on those"),
    ],
)
def test_a_gap_in_the_list_is_refused_at_once(cost, message):
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        tie(design=MIXED | {"area": qr.DesignVariable(values=[*PRICES, 4.0001])}, cost=cost)
