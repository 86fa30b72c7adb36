"""The sampler of a problem that has no design variables."""

import numpy as np
import pandas
import pytest
import torch
from support import tie

import botorch_qrbdo as qr

PROBLEM = qr.Problem(environment={"load": qr.Normal(mean=1000, std=100)}, constraints={"g": qr.Constraint(lower=0)})


@pytest.mark.parametrize(
    ("design", "batch"),
    [
        *((design, ()) for design in ({}, [], (), None, torch.zeros(0), np.zeros(0), pandas.Series(dtype=float))),
        *((designs, (2,)) for designs in ([{}, {}], [[], []], torch.zeros(2, 0), pandas.DataFrame(index=[0, 1]))),
    ],
)
def test_an_empty_design_may_be_written_in_any_way(design, batch):
    sample = PROBLEM.sampler(256, seed=0)
    assert torch.equal(sample(design), sample().expand(*batch, 256, 1))
    assert float(sample(design).mean()) == pytest.approx(1000, abs=1)


@pytest.mark.parametrize(
    ("problem", "design", "message"),
    [
        (PROBLEM, {"area": 1}, "no design variables"),
        (PROBLEM, [1.0], "holds"),
        (tie(), None, "area"),
        (tie(), {}, "area"),
    ],
)
def test_a_design_that_does_not_fit_is_refused(problem, design, message):
    with pytest.raises(ValueError, match=message):
        problem.sampler(4)(design)
