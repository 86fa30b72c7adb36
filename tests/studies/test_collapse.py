"""Structures that collapse inside their limits, and runs that give only some of their outputs."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import assert_solves_the_tie, assess, double, random, reserve, solve, tie, tie_index, unit_bounds

import botorch_qrbdo as qr
from botorch_qrbdo._surrogate.kriging.boundary import fit_boundaries, priors_with
from botorch_qrbdo._surrogate.kriging.expectation_propagation import propagate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAG = tie(constraints={"sag": qr.Constraint(upper=10, beta=2)})


def snapping(area, load, strength):
    """The sag is one when the tie gives way, far under its limit."""
    if load > area * strength:
        raise qr.Collapse
    return load / (area * strength)


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_of_sides_is_the_normal_probability_of_their_orthant(seed):
    rng = np.random.default_rng(seed)
    root, bounds, signs = rng.standard_normal((4, 6)), rng.standard_normal(4), rng.choice([-1, 1], 4)
    covariance = root @ root.T
    exact = stats.multivariate_normal(cov=covariance * np.outer(signs, signs), seed=0).cdf(-signs * bounds)
    assert propagate(covariance, bounds, signs).log_likelihood == pytest.approx(math.log(exact), abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_boundary_from_sides_alone_is_right_where_it_is_sure(seed):
    def beyond(X):
        return X[:, 0] + 0.5 * X[:, 1] ** 2 - 0.3 * X[:, 2] > 0.55

    X, fresh = random(80, 3, seed=seed), random(4000, 3, seed=99)
    scores = fit_boundaries(X, beyond(X), unit_bounds(3), priors_with([]))[0].score(fresh)
    sure = scores.abs() > 2
    assert sure.double().mean() > 0.7
    assert ((scores > 0) == beyond(fresh))[sure].double().mean() > 0.99


@pytest.fixture(scope="module")
def snapped():
    return solve(SAG, snapping, max_calls=60)


@pytest.mark.slow
def test_a_collapse_inside_the_limit_sizes_the_design(snapped):
    assert_solves_the_tie(snapped, "sag")


@pytest.mark.slow
def test_the_result_says_that_collapses_govern_and_shows_no_quantile(snapped):
    sag = snapped.constraints["sag"]
    assert sag.collapse_share > 0.99
    assert (sag.quantile, sag.quantile_bounds) == (None, None)
    assert any("load over capacity" in warning for warning in snapped.warnings)
    assert "failures that are collapses" in repr(snapped)


@pytest.mark.slow
def test_the_analyses_and_the_report_follow_the_collapse(snapped, tmp_path):
    (point,) = qr.analysis.design_points(snapped)["sag"]
    assert point.index == pytest.approx(tie_index(snapped.design), abs=0.05)
    shares = qr.analysis.input_importance(snapped)["sag"]
    assert shares["load"] == pytest.approx(100**2 / (100**2 + (20 * snapped.design.item()) ** 2), abs=0.15)
    check = qr.analysis.validate(snapped, snapping, n=200, progress=False)
    assert check.constraints["sag"].n_violations == len(check.collapses) > 0
    assert "scaled margin" in qr.plots.output_distribution(snapped).get_xlabel()
    qr.report.write_html(snapped, tmp_path / "report.html")
    assert "failures that are collapses" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_brute_force_finds_the_same_design():
    def penalized(X):
        return (use := X[:, 1] / (X[:, 0] * X[:, 2])).where(use <= 1, 1e6)

    best = qr.analysis.brute_force(SAG, penalized, tolerance=0.05, progress=False)
    assert tie_index(best.design) == pytest.approx(2, abs=0.03)


@pytest.mark.slow
def test_the_index_of_a_snap_through_is_within_its_bounds():
    def strut(load, stiffness):
        if load >= 100 * stiffness:
            raise qr.Collapse
        return load / (100 * stiffness)

    load, sigma = stats.gumbel_r(45.4995, 7.797), math.sqrt(math.log1p(0.08**2))
    stiffness = stats.lognorm(sigma, scale=math.exp(-(sigma**2) / 2))
    index = stats.norm.isf(integrate.quad(lambda k: stiffness.pdf(k) * load.sf(100 * k), 0.5, 2)[0])
    laws = {"load": load, "stiffness": stiffness}
    result = assess(qr.Problem(environment=laws, constraints={"sag": qr.Constraint(upper=10)}), strut, max_calls=60)
    assert result.converged
    assert result.constraints["sag"].beta_bounds[0] < index < result.constraints["sag"].beta_bounds[1]


@pytest.mark.slow
def test_a_collapse_that_no_output_shows_is_in_series_with_each_target():
    def strut(area, load, modulus):
        if load > 1.1 * area**2 * modulus:
            raise qr.Collapse
        return {"stress": load / area, "sag": load / area / modulus}

    problem = qr.Problem(
        design={"area": qr.DesignVariable(0.5, 2)},
        environment={"load": qr.Gumbel(mean=1, cov=0.1), "modulus": qr.LogNormal(mean=1, cov=0.1)},
        cost=lambda area: area,
        constraints={"stress": qr.Constraint(upper=1.2, beta=2.5), "sag": qr.Constraint(upper=1.3, beta=2.5)},
    )
    result = solve(problem, strut, max_calls=120)
    area, load, modulus = problem.sampler(2**19, seed=0)(result.design).T
    collapses = load > 1.1 * area**2 * modulus
    failures = collapses | (load / area > 1.2)
    stress = result.constraints["stress"]
    assert result.converged
    assert result.design.item() == pytest.approx(1.1669, rel=0.005)
    assert stress.beta_bounds[0] < stats.norm.isf(failures.double().mean()) < stress.beta_bounds[1]
    assert stress.collapse_share == pytest.approx(float(collapses.sum() / failures.sum()), abs=0.1)


def with_weight(missing):
    constraints = {
        "sag": qr.Constraint(upper=1.2, beta=2, missing=missing),
        "weight": qr.Constraint(upper=1500, beta=3),
    }
    return tie(constraints=constraints)


def lacking_sag(area, load, strength):
    return {"sag": None if load > area * strength else load / (area * strength), "weight": load + area}


@pytest.mark.slow
def test_a_missing_value_fails_its_own_limit_alone():
    result = solve(with_weight("fails"), lacking_sag)
    assert_solves_the_tie(result, "sag")
    assert (result.failures, result.collapses) == ({}, ())
    assert result.Y[:, 0].isnan().any()
    assert result.constraints["weight"].beta > 4.5
    assert any("lacked values" in warning for warning in result.warnings)


@pytest.mark.slow
def test_an_unknown_value_is_never_taken_for_a_safe_one():
    result = solve(with_weight("unknown"), lacking_sag, max_calls=60)
    assert result.stop_reason == "failed_runs"
    assert any("say nothing of it" in warning for warning in result.warnings)


def test_without_the_option_a_gap_fails_the_run_and_the_warning_names_it():
    study = qr.Study(with_weight(None), seed=0)
    X = study.problem.initial_design(12, seed=0)
    study.tell(X, [[lacking_sag(*x)["sag"] or math.nan, x[1] + x[0]] for x in X.tolist()])
    result = study.result()
    assert list(result.failures) == (reserve(X) < 0).nonzero()[:, 0].tolist() != []
    assert any('missing="fails"' in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_history_that_ends_early_keeps_its_first_steps():
    def history(area, load, strength):
        return list(itertools.takewhile(lambda use: use <= 1, np.linspace(0.2, 1, 5) * load / (area * strength)))

    result = solve(tie(constraints={"sag": qr.Constraint(upper=3, beta=2, size=5, missing="fails")}), history)
    assert_solves_the_tie(result, "sag")
    assert result.Y[:, 0].isfinite().all()


@pytest.mark.slow
def test_a_gap_in_an_entry_with_no_limit_means_nothing():
    problem = tie(constraints={"reserve": qr.Constraint(lower=[0, -math.inf], beta=2, size=2)})
    result = solve(problem, lambda X: torch.stack([reserve(X), double([math.nan]).expand(len(X))], -1))
    assert_solves_the_tie(result, "reserve")
    assert (result.failures, result.warnings) == ({}, ())


@pytest.mark.slow
@pytest.mark.parametrize("verify", [False, True])
def test_the_published_method_takes_collapses(verify):
    def collapsing(area, load, strength):
        if area * strength - load < -100:
            raise qr.Collapse
        return area * strength - load

    result = solve(tie(), collapsing, strategy=qr.Strategy.published(verify=verify, eta_q=0.02, n_iterations=40))
    low, high = result.constraints["reserve"].beta_bounds
    assert result.collapses
    assert low < tie_index(result.design) < high
    if verify:  # The paper's own stages stall at a proposal whose runs all collapse.
        assert_solves_the_tie(result, "reserve")
