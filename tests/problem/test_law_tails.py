"""A law is right as far as it is used: mended, tabulated or refused, and left alone if it is right."""

import math
import pickle

import numpy as np
import pytest
import torch
from flawed_laws import CLIP, ClippedBoth, ClippedButForItsDensity, ClippedQuantiles, OnlyCdf, OnlyDensity
from scipy import integrate, stats
from support import assess, double, tie
from torch import distributions as torch_laws

import botorch_qrbdo as qr
from botorch_qrbdo._problem.laws.distributions import as_distribution
from botorch_qrbdo._problem.laws.inputs import BaseSample
from botorch_qrbdo._problem.laws.scores import normal_cdf
from botorch_qrbdo._problem.problem import spec_of

SCORES = np.linspace(-6.5, 6.5, 131)
WEIBULL, GUMBEL = stats.weibull_min(2), stats.gumbel_r(1000, 100)
SINGLE_GUMBEL = torch_laws.Gumbel(1000.0, 100.0)


def to_assess(law, upper=0.0):
    return qr.Problem(
        environment={"x": qr.Uniform(lower=1, upper=3), "y": law}, constraints={"g": qr.Constraint(upper=upper)}
    )


def values_of(law, scores=SCORES):
    """Samples of `x` and of `law`, which has `scores`."""
    both = double(np.column_stack([np.cos(scores), scores]))
    return BaseSample(spec_of(to_assess(law)).law, both).at(double([])).numpy().T


def true_scores(oracle, values):
    return np.where(oracle.cdf(values) < 0.5, stats.norm.ppf(oracle.cdf(values)), stats.norm.isf(oracle.sf(values)))


class ClampedNormal(torch_laws.Normal):
    def icdf(self, value):
        return super().icdf(value.clamp(CLIP, 1 - CLIP))


class NewerDensity:
    """Weibull's law, for SciPy's newer interface."""

    __make_distribution_version__ = "1.16.0"

    def __init__(self):
        self.parameters, self.support = {"c": (0, np.inf)}, (0, np.inf)

    def pdf(self, x, c):
        return c * x ** (c - 1) * np.exp(-(x**c))


class NewerClipped(NewerDensity):
    def cdf(self, x, c):
        return -np.expm1(-(x**c))

    def icdf(self, p, c):
        return stats.weibull_min.ppf(np.clip(p, CLIP, 1 - CLIP), c)

    def iccdf(self, p, c):
        return stats.weibull_min.isf(np.clip(p, CLIP, 1 - CLIP), c)


NEWER_CLIPPED, NEWER_RICE = stats.make_distribution(NewerClipped()), stats.make_distribution(stats.rice)


class SingleQuantiles(ClippedQuantiles):
    def _ppf(self, q, c):
        with np.errstate(divide="ignore"):
            return (-np.log1p(-q.astype(np.float32))) ** (1 / c)


MENDED = {
    "float32": (SINGLE_GUMBEL, GUMBEL),
    "float32, transformed": (
        torch_laws.TransformedDistribution(SINGLE_GUMBEL, [torch_laws.AffineTransform(0.0, -1.0)]),
        stats.gumbel_l(-1000, 100),
    ),
    "float32, as a transform": (
        torch_laws.TransformedDistribution(
            torch_laws.Uniform(0.0, 1.0), [torch_laws.CumulativeDistributionTransform(SINGLE_GUMBEL).inv]
        ),
        GUMBEL,
    ),
    "clamped icdf": (ClampedNormal(3.0, 2.0), stats.norm(3, 2)),
    "clipped ppf": (ClippedQuantiles(a=0)(2), WEIBULL),
    "clipped ppf and cdf": (ClippedButForItsDensity(a=0)(2), WEIBULL),
    "newer, clipped": (NEWER_CLIPPED(c=2), WEIBULL),
    "truncated": (qr.Truncated(ClampedNormal(0.0, 1.0), lower=-1), stats.truncnorm(-1, np.inf)),
    "cut to a far tail": (qr.Truncated(stats.exponnorm(1e-3), lower=5), stats.truncnorm(4.999, np.inf, 1e-3)),
    "only a density": (OnlyDensity(a=0)(2), WEIBULL),
    "only a cdf": (OnlyCdf(a=0)(2, loc=-3, scale=1e-3), stats.weibull_min(2, -3, 1e-3)),
    "newer, only a density": (3 * stats.make_distribution(NewerDensity())(c=2), stats.weibull_min(2, scale=3)),
    "heavy tail": (stats.foldcauchy(0), stats.halfcauchy),
}


@pytest.mark.parametrize(("law", "oracle"), MENDED.values(), ids=MENDED)
def test_a_law_is_right_in_both_tails(law, oracle):
    np.testing.assert_allclose(true_scores(oracle, values_of(law)[1]), SCORES, atol=1e-3)


@pytest.mark.parametrize("law", [SingleQuantiles(a=0)(2), qr.Conditional(lambda x: SingleQuantiles(a=0)(2 + 0 * x))])
def test_quantiles_in_float32_never_fall_short(law):
    errors = np.abs(true_scores(WEIBULL, values_of(law)[1])) - np.abs(SCORES)
    assert errors.min() > -1e-3 and errors.max() < 0.05


@pytest.mark.parametrize("kappa", [2, 20, 80])
def test_a_table_of_von_mises_law_matches_quadrature_and_its_own_inverse(kappa):
    law, scores = stats.vonmises(kappa, loc=0.5), double([-6.2, -3.3, -0.4])
    values = as_distribution(law).values_at(scores)
    below = [integrate.quad(law.pdf, 0.5 - math.pi, value, epsabs=0)[0] for value in values.tolist()]
    np.testing.assert_allclose(stats.norm.ppf(below), scores, atol=2e-3)
    np.testing.assert_allclose(as_distribution(law).scores_of(values), scores, atol=1e-4)


@pytest.mark.parametrize(
    "law",
    [OnlyCdf(a=0)(2), qr.Truncated(OnlyCdf(a=0)(2), upper=3), qr.Conditional(lambda x: OnlyCdf(a=0)(2, scale=x))],
    ids=["plain", "truncated", "conditional"],
)
def test_a_slow_law_is_not_called_for_samples(law):
    problem = to_assess(law)
    OnlyCdf.calls = 0
    problem.sampler(1024, seed=0)({})
    assert OnlyCdf.calls == 0


def test_the_roots_of_a_slow_law_whose_shape_varies_are_sought_together():
    problem = to_assess(qr.Conditional(lambda x: OnlyCdf(a=0)(x)))
    OnlyCdf.calls = 0
    problem.sampler(1024, seed=0)({})
    assert 0 < OnlyCdf.calls < 200


@pytest.mark.parametrize("law", [stats.skellam(15, 8), stats.betabinom(12, 2, 3, loc=-2), stats.logser(0.6)])
def test_a_slow_discrete_law_keeps_its_values(law):
    expected = np.where(SCORES < 0, law.ppf(stats.norm.cdf(SCORES)), law.isf(stats.norm.sf(SCORES)))
    assert values_of(law)[1].tolist() == expected.tolist()


class Capped(stats.rv_continuous):
    """An exponential load that a relief valve holds at 10, which leaves that value a probability of 4.5e-5."""

    def _cdf(self, x):
        return np.where(x < 10, -np.expm1(-x), 1.0)


class CappedWithQuantiles(Capped):
    def _ppf(self, q):
        return np.minimum(-np.log1p(-q), 10)


class CrudeCdf(ClippedBoth):
    def _ppf(self, q, c):
        return (-np.log1p(-q)) ** (1 / c)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "law",
    [
        GUMBEL,
        stats.beta(2, 0.3, loc=-1),
        stats.arcsine(1e6),
        stats.lognorm(4),
        stats.bernoulli(1e-5),
        stats.poisson(3, loc=0.1),
        stats.rv_histogram(([0, 1, 0, 3, 0], range(6))),
        CappedWithQuantiles(a=0)(),
        CrudeCdf(a=0)(2),
    ],
)
def test_a_right_law_keeps_its_values_to_the_bit_also_at_a_bound_or_an_atom(law):
    tail = normal_cdf(-double(SCORES).abs()).numpy()
    assert values_of(law)[1].tolist() == np.where(SCORES < 0, law.ppf(tail), law.isf(tail)).tolist()


def test_a_right_float32_law_keeps_its_values_to_the_bit():
    law = torch_laws.Weibull(3.0, 1.7)
    assert values_of(law)[1].tolist() == law.icdf(normal_cdf(double(SCORES))).tolist()


def test_a_table_keeps_an_atom():
    np.testing.assert_allclose(values_of(Capped(a=0)())[1], np.minimum(-stats.norm.logsf(SCORES), 10), rtol=1e-3)


@pytest.mark.parametrize("kind", [qr.Normal, qr.LogNormal, qr.Gumbel, qr.Weibull, qr.Uniform])
def test_a_truncated_scatter_is_right_in_its_far_tail(kind):
    scores, mean = double([3, 5, 6.5]), double(10.0)
    values = qr.Truncated(kind(cov=0.1), lower=10).values_at(scores, mean)
    whole = kind(mean=10, cov=0.1)
    above = normal_cdf(-whole.scores_of(values)) / normal_cdf(-whole.scores_of(mean))
    np.testing.assert_allclose(stats.norm.isf(above), scores, atol=1e-4)


def test_a_count_that_is_cut_to_a_far_tail_goes_on():
    law = stats.poisson(3)
    counts = np.arange(18, 60)
    expected = counts[np.argmax(law.sf(counts) / law.sf(17) <= stats.norm.sf(SCORES)[:, None], axis=1)]
    assert values_of(qr.Truncated(law, lower=18))[1].tolist() == expected.tolist()


CONDITIONAL = {
    "clipped, one shape": (lambda x: ClippedQuantiles(a=0)(2, scale=x), lambda x: stats.weibull_min(2, scale=x)),
    "clipped": (lambda x: ClippedQuantiles(a=0)(x), stats.weibull_min),
    "float32 parameters": (lambda x: stats.Normal(mu=0, sigma=x.astype(np.float32)), lambda x: stats.norm(0, x)),
    "newer, clipped": (lambda x: NEWER_CLIPPED(c=x), stats.weibull_min),
    "newer, no upper formula": (lambda x: NEWER_RICE(b=x), stats.rice),
    "slow, one shape": (lambda x: OnlyDensity(a=0)(2, x), lambda x: stats.weibull_min(2, x)),
    "slow": (lambda x: OnlyCdf(a=0)(x, scale=50), lambda x: stats.weibull_min(x, scale=50)),
}


@pytest.mark.parametrize(("function", "oracle"), CONDITIONAL.values(), ids=CONDITIONAL)
def test_a_conditional_law_is_right_in_both_tails(function, oracle):
    x, y = values_of(qr.Conditional(function))
    np.testing.assert_allclose(true_scores(oracle(x), y), SCORES, atol=1e-3)


@pytest.mark.parametrize(
    "law",
    [
        ClippedBoth(a=0)(2),
        qr.Truncated(ClippedBoth(a=0)(2), lower=0.01),
        qr.Conditional(lambda area: ClippedBoth(a=0)(2, scale=area)),
        qr.Conditional(lambda area: ClippedBoth(a=0)(area)),
    ],
    ids=["plain", "truncated", "conditional scale", "conditional shape"],
)
def test_a_law_that_cannot_be_mended_is_refused_only_where_it_is_needed(law):
    problem = tie(environment={"load": law}, constraints={"g": qr.Constraint(upper=9, beta=3)})
    message = r"'load'.* saturates.*score of -?5\b.*out to "
    with pytest.raises(ValueError, match=message + "6.2"):
        assess(problem, pytest.fail, {"area": 4})
    with pytest.raises(ValueError, match=message + "5.5"):
        problem.replace(constraints={"g": qr.Constraint(upper=9, beta=4.5)})
    with pytest.raises(ValueError, match=message + "6.2"):
        problem.replace(constraints={"g": qr.Constraint(upper=9, failure_cost=100)})


def test_a_cut_that_takes_a_law_past_its_precision_is_refused():
    with pytest.raises(ValueError, match=r"'y'.*saturates"):
        to_assess(qr.Truncated(torch_laws.Normal(0.0, 1.0), lower=6))


class NoCdf:
    def ppf(self, q):
        return stats.norm.ppf(np.clip(q, CLIP, 1 - CLIP))

    def isf(self, q):
        return -self.ppf(q)


def test_quantiles_that_stop_with_no_cdf_to_say_why_get_a_warning():
    with pytest.warns(UserWarning, match="quantiles of 'y' stop before a normal score of -5"):
        to_assess(NoCdf())


def test_conditional_quantiles_that_fall_are_refused():
    class Swapped:
        ppf, isf = staticmethod(stats.norm.isf), staticmethod(stats.norm.ppf)

    with pytest.raises(ValueError, match="'y' has quantiles that fall"):
        to_assess(qr.Conditional(lambda x: Swapped()))


@pytest.mark.parametrize("law", [stats.vonmises(2), stats.skellam(3, 2), ClippedQuantiles(a=0)(2)])
def test_a_mended_law_can_be_sent_to_another_process(law):
    marginal = as_distribution(law)
    values = marginal.values_at(double(SCORES))
    assert torch.equal(pickle.loads(pickle.dumps(marginal)).values_at(double(SCORES)), values)


@pytest.mark.slow
def test_a_study_finds_a_high_index_under_a_float32_law():
    result = assess(to_assess(SINGLE_GUMBEL, GUMBEL.isf(stats.norm.sf(5.2))), lambda x, y: y)
    assert result.converged and result.constraints["g"].beta == pytest.approx(5.2, abs=0.03)


@pytest.mark.slow
def test_a_study_under_a_slow_law_matches_quadrature_and_resumes_exactly(tmp_path):
    direction, speed = stats.vonmises(2, loc=0.5), stats.gumbel_r(18, 3)

    def wind(**options):
        problem = qr.Problem(environment={"a": direction, "v": speed}, constraints={"g": qr.Constraint(upper=45)})
        return assess(problem, lambda a, v: v * (1 + 0.2 * math.cos(a)), **options)

    pf = integrate.quad(lambda a: direction.pdf(a) * speed.sf(45 / (1 + 0.2 * math.cos(a))), -math.pi, math.pi)[0]
    result = wind()
    assert result.converged and result.constraints["g"].beta == pytest.approx(stats.norm.isf(pf), abs=0.05)
    wind(path=tmp_path / "study.jsonl", max_calls=6)
    assert torch.equal(wind(path=tmp_path / "study.jsonl").X, result.X)
