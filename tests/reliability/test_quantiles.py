import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log
from scipy import stats
from support import double, random, unit_bounds

import botorch_qrbdo as qr
from botorch_qrbdo._reliability.quantiles.bounds import quantile_rank
from botorch_qrbdo._reliability.quantiles.weighted import Ranking, blurred_quantile

X = random(30, 3)
Y = torch.stack([2 + (4 * X[:, 0]).sin() * X[:, 1], X.sum(-1).square()], -1)
MODELS = {
    "radial": lambda: qr.fit_kriging(X, Y, unit_bounds(3)),
    "product": lambda: qr.fit_kriging(X, Y, unit_bounds(3), kernel="product"),
    "batched": lambda: SingleTaskGP(X, Y),
    "list": lambda: ModelListGP(SingleTaskGP(X, Y[:, :1]), SingleTaskGP(X, Y[:, 1:])),
    "small outputs": lambda: SingleTaskGP(X, 1e-7 * Y),
    "transformed": lambda: SingleTaskGP(X, Y, outcome_transform=Log()),
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_bounds_are_order_statistics_of_the_posterior(build):
    model, samples = build(), random(1000, 3, seed=1)
    with torch.no_grad(), gpytorch.settings.min_variance(double_value=0.0):
        posterior = model.posterior(samples[:, None])
        mean, sigma = posterior.mean[:, 0], posterior.variance[:, 0].sqrt()
    bounds = qr.quantile_bounds(model, samples, [0.93, 0.2])
    for found, shift in ((bounds.lower, -2), (bounds.value, 0), (bounds.upper, 2)):
        ordered = (mean + shift * sigma).sort(0).values
        np.testing.assert_allclose(found, [ordered[929, 0], ordered[199, 1]], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_fast_path_agrees_with_the_differentiable_one_across_blocks(seed):
    rng = np.random.default_rng(seed)
    inputs, samples = (random(int(rng.integers(5, 90)), 4, seed=seed), random(int(rng.integers(12_000, 14_000)), 4))
    kernel = ["radial", "product"][seed % 2]
    (process,) = qr.fit_kriging(inputs, (6 * inputs).sin().prod(-1), unit_bounds(4), kernel=kernel).processes
    expected = torch.stack(process.mean_and_sigma(samples.clone().requires_grad_())).detach()
    np.testing.assert_allclose(torch.stack(process.mean_and_sigma(samples)), expected, atol=1e-6)
    np.testing.assert_allclose(process.mean(samples), expected[0], atol=1e-8)


def test_batches_and_gradients_pass_through():
    model, samples = MODELS["radial"](), random(2, 200, 3).requires_grad_()
    bounds = qr.quantile_bounds(model, samples, 0.9)
    np.testing.assert_allclose(bounds.upper[1].detach(), qr.quantile_bounds(model, samples[1].detach(), 0.9).upper)
    assert torch.autograd.grad(bounds.value[0, 1], samples)[0].any(-1).sum() == 1


def test_the_rank_is_the_floor_despite_rounding():
    assert [quantile_rank(1000, 1 - 0.07), quantile_rank(10_000, 0.99865)] == [930, 9986]
    model, samples = MODELS["radial"](), random(1000, 3)
    assert qr.quantile_bounds(model, samples, torch.tensor(0.95)).value.equal(
        qr.quantile_bounds(model, samples, 0.95).value
    )


@pytest.mark.parametrize(("alpha", "message"), [(0.999, "too few"), (1.0, r"\(0, 1\)"), ([0.9] * 3, "each of 2")])
def test_a_bad_level_is_refused(alpha, message):
    with pytest.raises(ValueError, match=message):
        qr.quantile_bounds(MODELS["radial"](), random(100, 3), alpha)


def test_the_spread_divides_by_the_threshold_or_where_that_is_zero_by_the_std():
    bounds = qr.quantile_bounds(MODELS["batched"](), random(100, 3), 0.9)
    np.testing.assert_allclose(bounds.spread([-4, 0], [9, 5]), (bounds.upper - bounds.lower) / double([4, 5]))
    with pytest.raises(ValueError, match="output 1 is zero"):
        bounds.spread([-4, 0])


@pytest.mark.parametrize("beta", [0.0, 1.5, 4.75])
def test_weighted_quantiles_match_the_normal_law(beta):
    scores = beta + double(stats.norm.ppf((np.arange(4096) + 0.5) / 4096))
    weights = torch.exp(beta**2 / 2 - beta * scores) / 4096
    ranking = Ranking(3 * scores, weights)
    assert (ranking.quantile(beta) / 3, ranking.slope(beta) / 3) == pytest.approx((beta, 1), abs=0.01)
    blurred, _ = blurred_quantile(scores, torch.full_like(scores, 0.3), weights, beta, 0.0)
    assert blurred == pytest.approx(beta * 1.09**0.5, abs=0.005)
