import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import double, tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.laws.distributions import as_distribution

SCORES = torch.linspace(-6, 6, 25, dtype=torch.float64)
GUMBEL_SCALE = 15 * math.sqrt(6) / math.pi
WEIBULL = stats.weibull_min(3.5, scale=40)
PAIRS = {
    "normal": (qr.Normal(mean=-5, cov=0.2), stats.norm(-5, 1)),
    "lognormal": (qr.LogNormal(mean=3, std=1.5), stats.lognorm(math.sqrt(math.log(1.25)), scale=3 / math.sqrt(1.25))),
    "maxima": (qr.Gumbel(mean=100, std=15), stats.gumbel_r(100 - np.euler_gamma * GUMBEL_SCALE, GUMBEL_SCALE)),
    "minima": (
        qr.Gumbel(mean=100, cov=0.15, minima=True),
        stats.gumbel_l(100 + np.euler_gamma * GUMBEL_SCALE, GUMBEL_SCALE),
    ),
    "weibull": (qr.Weibull(mean=WEIBULL.mean(), std=WEIBULL.std()), WEIBULL),
    "uniform ends": (qr.Uniform(lower=34, upper=35), stats.uniform(34, 1)),
    "uniform moments": (qr.Uniform(mean=0, std=1), stats.uniform(-(3**0.5), 2 * 3**0.5)),
    "truncated": (qr.Truncated(qr.Normal(mean=1, std=2), 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    "truncated tail": (qr.Truncated(stats.norm(), lower=5), stats.truncnorm(5, np.inf)),
    "scipy": (stats.gamma(3), stats.gamma(3)),
    "scipy's new kind": (stats.Normal(mu=2, sigma=3), stats.norm(2, 3)),
    "torch": (torch.distributions.Normal(2.0, 0.5), stats.norm(2, 0.5)),
}


@pytest.mark.parametrize(("law", "oracle"), PAIRS.values(), ids=PAIRS)
def test_quantiles_match_scipy_far_into_both_tails(law, oracle):
    law, tail = as_distribution(law), stats.norm.sf(SCORES.abs())
    law.check(None)
    values = law.values_at(SCORES)
    np.testing.assert_allclose(values, np.where(SCORES < 0, oracle.ppf(tail), oracle.isf(tail)), 1e-6, 1e-7)
    np.testing.assert_allclose(law.scores_of(values)[4:-4], SCORES[4:-4], atol=1e-5)


@pytest.mark.parametrize("family", [qr.Normal, qr.LogNormal, qr.Gumbel, qr.Weibull, qr.Uniform])
@pytest.mark.parametrize("spread", [{"std": 0.4}, {"cov": 0.1}])
def test_a_scatter_has_the_design_as_its_mean_and_passes_gradients(family, spread):
    problem = tie(design={"area": qr.DesignVariable(2, 10, scatter=family(**spread))})
    designs = double([[2.0], [7.0]]).requires_grad_()
    areas = problem.sampler(2**14, seed=0)(designs)[..., 0]
    np.testing.assert_allclose(areas.mean(-1).detach(), [2, 7], rtol=1e-3)
    np.testing.assert_allclose(areas.std(-1).detach(), [0.4, 0.4] if "std" in spread else [0.2, 0.7], rtol=5e-3)
    np.testing.assert_allclose(torch.autograd.grad(areas.mean(-1).sum(), designs)[0], [[1], [1]], rtol=1e-3)


@pytest.mark.parametrize("bounds", [(-9, -1), (-9, 9)])
def test_a_cov_scales_with_the_size_of_a_negative_design(bounds):
    problem = tie(design={"area": qr.DesignVariable(*bounds, scatter=qr.Gumbel(cov=0.1))})
    areas = problem.sampler(2**14, seed=0)([-5.0])[:, 0]
    assert (areas.mean(), areas.std()) == pytest.approx((-5, 0.5), rel=3e-3)
    assert stats.skew(areas) > 1


def test_a_truncated_scatter_keeps_its_cut_as_the_design_moves():
    scatter = qr.Truncated(qr.Normal(std=1), lower=1.5)
    problem = tie(design={"area": qr.DesignVariable(2, 10, scatter=scatter)})
    for mean in (2.0, 4.0):
        areas = problem.sampler(2**13, seed=0)([mean])[:, 0]
        assert areas.mean() == pytest.approx(stats.truncnorm(1.5 - mean, np.inf, mean).mean(), rel=1e-3)
        assert areas.min() >= 1.5
    assert problem.augmented_space.bounds[0, 0] >= 1.5


def test_a_law_prints_its_parameters_briefly_and_exactly():
    law = qr.Truncated(qr.Normal(mean=2.1e11, cov=0.0123456789), lower=1e11)
    assert repr(law) == "Truncated(Normal(mean=2.1e+11, cov=0.0123456789), lower=1e+11, upper=None)"
