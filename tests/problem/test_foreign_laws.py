"""Every family of law from SciPy and torch that a release has accepted, and laws of several variables."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import double, tie
from torch import distributions as torch_laws

import botorch_qrbdo as qr
from botorch_qrbdo._problem.laws.distributions import as_distribution

NORMAL, UNIFORM = stats.Normal(mu=1000, sigma=100), stats.Uniform(a=1, b=2)
CDFS = {
    "truncated": (stats.truncate(NORMAL, lb=900), stats.truncnorm(-1, np.inf, 1000, 100).cdf),
    "exp": (stats.exp(stats.Normal()), stats.lognorm(1).cdf),
    "log": (stats.log(UNIFORM), np.expm1),
    "abs": (stats.abs(stats.Normal()), stats.halfnorm.cdf),
    "square": (stats.Normal() ** 2, stats.chi2(1).cdf),
    "reciprocal": (1 / UNIFORM, lambda x: 2 - 1 / x),
    "shifted": (3 - 2 * stats.Normal(), stats.norm(3, 2).cdf),
    "largest of five": (stats.order_statistic(NORMAL, r=5, n=5), lambda x: stats.norm.cdf(x, 1000, 100) ** 5),
    "mixture": (
        stats.Mixture([NORMAL, NORMAL + 300], weights=[0.5, 0.5]),
        lambda x: stats.norm.cdf(x[:, None], [1000, 1300], 100).mean(1),
    ),
    "made": (40 * stats.make_distribution(stats.weibull_min)(c=3), stats.weibull_min(3, scale=40).cdf),
    "histogram": (stats.rv_histogram(([1, 3], [0, 1, 2])), lambda x: np.interp(x, [0, 1, 2], [0, 0.25, 1])),
    "one in a list": (stats.norm([3], [2]), stats.norm(3, 2).cdf),
    "torch lognormal": (torch_laws.LogNormal(0.0, 0.5), stats.lognorm(0.5).cdf),
    "torch Gumbel": (torch_laws.Gumbel(0.0, 1.0), stats.gumbel_r.cdf),
    "torch Weibull": (torch_laws.Weibull(1.0, 2.0), stats.weibull_min(2).cdf),
    "torch Pareto": (torch_laws.Pareto(1.0, 3.0), stats.pareto(3).cdf),
    "torch bounded": (torch_laws.ContinuousBernoulli(0.3), stats.truncexpon(b := np.log(7 / 3), scale=1 / b).cdf),
    "torch transformed": (
        torch_laws.TransformedDistribution(torch_laws.Normal(0.0, 1.0), [torch_laws.SigmoidTransform()]),
        stats.johnsonsb(0, 1).cdf,
    ),
}


@pytest.mark.parametrize(("law", "cdf"), CDFS.values(), ids=CDFS)
def test_a_continuous_law_has_its_quantiles_and_stays_finite(law, cdf):
    problem = tie(environment={"load": law})
    assert "load" in repr(problem)
    marginal, scores = as_distribution(law), double([-3, -1, 0, 1, 3])
    np.testing.assert_allclose(stats.norm.ppf(cdf(marginal.values_at(scores).numpy())), scores, atol=1e-3)
    far = marginal.values_at(double([-12, -6.5, 6.5, 12]))
    assert far.isfinite().all() and marginal.scores_of(far).isfinite().all()


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (stats.make_distribution(stats.poisson)(mu=3), stats.poisson(3)),
        (stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
        (stats.rv_discrete(values=([0, 1, 2], [0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
    ],
)
def test_a_discrete_law_has_its_quantiles(law, oracle):
    scores = double([-6, -1, 0.1, 1, 6])
    as_distribution(law).check(None)
    assert as_distribution(law).values_at(scores).tolist() == oracle.ppf(stats.norm.cdf(scores)).tolist()


@pytest.mark.parametrize(
    "law",
    [
        qr.Normal(mean=[1, 2], std=1),
        qr.Gumbel(mean=1, std=np.ones(3)),
        qr.Uniform(lower=np.zeros(2), upper=1),
        qr.Truncated(stats.norm([1, 2]), lower=0),
        stats.norm([1, 2, 3]),
        stats.Normal(mu=[1, 2], sigma=1),
        stats.multivariate_normal([1, 2]),
        torch_laws.Normal(torch.zeros(7), 1.0),
        torch_laws.MultivariateNormal(torch.zeros(2), torch.eye(2)),
        [qr.Normal(mean=1, std=1)] * 2,
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_law_of_several_variables_says_what_to_write(law):
    with pytest.raises((TypeError, ValueError), match=r"'load'.*give each its own name and law.*correlation="):
        tie(environment={"load": law})
