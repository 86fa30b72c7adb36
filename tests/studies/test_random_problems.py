"""A quick sample of the random problems, and a check of their judge."""

import numpy as np
import pytest
from random_problems import RandomProblem, judged
from support import index_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("seed", range(12))
def test_the_judge_agrees_with_plain_sampling_of_the_stated_laws(seed):
    case = RandomProblem(seed)
    design = case.reference * case.units[: case.n_d]
    X = case.problem.sampler(2**16, seed=1)(design).numpy() / case.units
    for name, index in case.true_indices(design).items():
        beta, margin = case.targets[name]
        assert index > beta
        if index < 3.3:
            assert index == pytest.approx(index_of(np.asarray(margin(X) > 0)), abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_random_problem_converges_on_a_safe_and_cheap_design(seed):
    verdict = judged(seed)
    assert verdict.converged
    assert verdict.shortfall < 0.1
    assert verdict.excess < max(0.015, verdict.possible_saving)
