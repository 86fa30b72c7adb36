"""Outputs as solvers give them: collapses, penalty values, plateaus, failing regions and kinks."""

import math
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, spatial, stats
from support import assert_solves_the_tie, double, finish, reserve, solve, tie, tie_index

import botorch_qrbdo as qr
from botorch_qrbdo._surrogate.kriging.expectation_propagation import ABOVE, BELOW, EXACT, MISSING, impute

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RARE = tie(constraints={"reserve": qr.Constraint(lower=0, beta=3)})


def collapsing(area, load, strength):
    if area * strength < load:
        raise qr.Collapse("no equilibrium")
    return area * strength - load


@pytest.mark.parametrize("seed", range(3))
def test_imputed_means_are_those_of_the_truncated_normal(seed):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, 8)
    prior, z = np.exp(-np.abs(x[:, None] - x) / 0.5), rng.normal(0, 0.5, 8)
    sides = np.array([EXACT, ABOVE, EXACT, BELOW, BELOW, MISSING, EXACT, ABOVE])
    means, noise, _ = impute(prior, z[:, None], sides[:, None], np.ones(1))
    vague, exact = prior + 1e6, sides == EXACT
    gain = np.linalg.solve(vague[np.ix_(exact, exact)], vague[np.ix_(exact, ~exact)]).T
    draws = rng.multivariate_normal(
        gain @ z[exact], vague[np.ix_(~exact, ~exact)] - gain @ vague[np.ix_(exact, ~exact)], 400_000
    )
    kept = draws[((draws - z[~exact]) * sides[~exact] > 0)[:, sides[~exact] != MISSING].all(1)]
    np.testing.assert_allclose(means[~exact, 0], kept.mean(0), atol=0.03)
    assert (means[exact, 0] == z[exact]).all()
    assert (noise[:, 0] > 0).tolist() == (~exact).tolist()


@pytest.mark.parametrize("seed", range(8))
def test_bounds_thousands_of_sigmas_away_give_the_likeliest_values_that_meet_them(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.random((20, 4)), rng.standard_normal(20)
    prior, sides = np.exp(-spatial.distance.cdist(x, x) / 10) + 100 * x @ x.T, np.append(EXACT, np.full(19, BELOW))
    means = impute(prior, z[:, None], sides[:, None], np.full(1, 1e-10))[0][:, 0]
    # With a free trend, only differences from the exact run count.
    differences = np.eye(20)[1:] - np.eye(20)[0]
    whitener = np.linalg.inv(np.linalg.cholesky(differences @ prior @ differences.T))
    likeliest = optimize.lsq_linear(whitener, np.zeros(19), bounds=(-np.inf, z[1:] - z[0]), method="bvls").x
    np.testing.assert_allclose(means[1:] - z[0], likeliest, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("report", "kind"),
    [
        (lambda y: y.where(y >= 0, -1e6), "penalty value"),
        (lambda y: y.clamp_max(150), "plateau"),
        (lambda y: y.clamp_max(0), "plateau"),
    ],
)
def test_penalties_and_plateaus_are_recognized(report, kind):
    result = solve(tie(), lambda X: report(reserve(X)))
    assert_solves_the_tie(result)
    assert result.n_calls <= 100
    assert any(kind in warning for warning in result.warnings)


@pytest.mark.slow
def test_entries_of_a_field_are_censored_alike():
    problem = tie(constraints={"reserve": qr.Constraint(lower=0, beta=2, size=3)})
    result = solve(problem, lambda X: (y := reserve(X)[:, None] + double([0, 60, 200])).where(y >= 0, -1e6))
    assert_solves_the_tie(result)
    assert "entries" in result.warnings[0]


@pytest.mark.slow
def test_a_value_that_repeats_with_a_catalogue_size_is_exact():
    problem = tie(
        design={"area": qr.DesignVariable(values=[3.0, 4.5, 6.0])},
        constraints={"reserve": qr.Constraint(lower=0, beta=2), "weight": qr.Constraint(upper=5, beta=2)},
    )
    result = solve(problem, lambda X: torch.stack([reserve(X), X[:, 0]], -1))
    assert (result.converged, result.design.item(), result.warnings) == (True, 4.5, ())


@pytest.fixture(scope="module")
def collapsed(tmp_path_factory):
    path = tmp_path_factory.mktemp("collapsed") / "study"
    with ProcessPoolExecutor(1) as pool:
        return solve(tie(), collapsing, executor=pool, path=path), path


@pytest.mark.slow
def test_a_collapse_is_past_the_limit_and_no_failed_run(collapsed):
    result, path = collapsed
    assert_solves_the_tie(result)
    assert result.failures == {}
    assert list(result.collapses) == (reserve(result.X) < 0).nonzero()[:, 0].tolist() != []
    assert qr.Study(tie(), path=path).result().collapses == result.collapses


@pytest.mark.slow
def test_collapses_can_be_told_and_go_through_tables(collapsed, tmp_path):
    result, study = collapsed[0], qr.Study(tie(), seed=0)
    while not study.done:
        y = reserve(X := study.ask())
        study.tell(X, y, failures=[qr.Collapse if value < 0 else None for value in y])
    assert study.result().X.equal(result.X)
    study.export_csv(tmp_path / "runs.csv")
    assert study.import_csv(tmp_path / "runs.csv") == 0
    worded = pd.DataFrame(result.runs).drop(columns="run_status").astype(object).fillna("Collapse")
    for table in (tmp_path / "runs.csv", result, worded):
        other = qr.Study(tie())
        other.import_csv(table)
        assert (other.result().collapses, other.result().failures) == (result.collapses, {})


@pytest.mark.slow
def test_validate_and_brute_force_count_collapses(collapsed):
    check = qr.analysis.validate(collapsed[0], collapsing, n=200, progress=False)
    assert check.constraints["reserve"].n_violations == len(check.collapses) == (reserve(check.X) < 0).sum() > 0
    assert "0 of them failed" in repr(check)
    for simulator in (collapsing, lambda X: reserve(X).where(reserve(X) >= 0, -1e6)):
        assert tie_index(qr.analysis.brute_force(tie(), simulator, tolerance=0.05).design) == pytest.approx(2, abs=0.03)


def test_a_program_that_exits_with_an_error_may_have_collapsed(tmp_path):
    def read(folder):
        if "singular" in (folder / "stderr.log").read_text():
            raise qr.Collapse
        return float((folder / "stdout.log").read_text())

    deck = "import sys; sys.exit('singular' if {{area}} * {{strength}} < {{load}} else 'no licence')"
    command = [sys.executable, "-I", "-S", "deck.py"]
    program = qr.simulators.ExternalSimulator(
        tie(), command=command, templates={"deck.py": deck}, read_outputs=read, directory=tmp_path
    )
    with pytest.raises(qr.Collapse):
        program([[2, 1000, 300]])
    with pytest.raises(RuntimeError, match="exited with code 1"):
        program([[9, 1000, 300]])


@pytest.mark.slow
def test_a_collapse_counts_against_every_target():
    problem = tie(constraints={"reserve": qr.Constraint(lower=0, beta=1), "sag": qr.Constraint(upper=500, beta=2)})
    result = solve(problem, lambda area, load, strength: (collapsing(area, load, strength), load / area))
    assert_solves_the_tie(result, "sag")
    assert result.constraints["sag"].collapse_share > 0.99


@pytest.mark.slow
def test_an_output_that_only_passes_or_fails_is_learnt_from_its_sides():
    result = solve(tie(), lambda X: (reserve(X) >= 0).double() - 0.5, max_calls=80)
    assert_solves_the_tie(result)
    assert result.constraints["reserve"].quantile is None
    assert any("load over capacity" in warning for warning in result.warnings)


def failing_above(limit):
    def simulator(area, load, strength):
        if load > limit:
            raise ArithmeticError("diverged")
        return area * strength - load

    return simulator


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_failing_region_that_the_design_can_meet_prevents_convergence(seed):
    result = solve(RARE, failing_above(1230), seed=seed)
    assert result.stop_reason == "failed_runs"
    assert result.constraints["reserve"].pf_with_failed_runs == pytest.approx(stats.norm.sf(2.3), rel=0.6)
    assert any("Counted as failure" in warning for warning in result.warnings)
    assert any("failed near this design" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_far_region_and_scattered_failures_do_not():
    assert_solves_the_tie(
        solve(tie(environment=tie().environment), lambda X: reserve(X) * (math.nan if X[0, 0] > 7.5 else 1))
    )
    result = solve(tie(), lambda X: reserve(X) * (math.nan if hash(X[0, 1].item()) % 5 == 0 else 1), seed=1)
    assert_solves_the_tie(result)
    assert result.failures


@pytest.mark.slow
def test_the_worst_of_two_modes_is_found_and_named():
    problem = qr.Problem(
        design={"allowance": qr.DesignVariable(-1, 2)},
        environment={name: qr.Normal(mean=0, std=1) for name in "abc"},
        cost=lambda allowance: allowance,
        constraints={"g": qr.Constraint(lower=0, beta=3)},
    )
    result = solve(problem, lambda allowance, a, b, c: allowance + min(27**0.5 - a - b - c, 3 - c))
    t = result.design.item()
    both = stats.multivariate_normal(cov=[[1, 3**-0.5], [3**-0.5, 1]], abseps=1e-8).cdf([3 + t / 3**0.5, 3 + t])
    low, high = result.constraints["g"].beta_bounds
    assert result.converged
    assert low < stats.norm.ppf(both) < high
    assert any("kink" in warning and "size=" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_smooth_output_has_no_warning_and_a_small_possible_saving():
    result = finish(qr.Study(tie(), seed=0), reserve)
    assert result.warnings == ()
    assert 0 <= result.possible_saving < 0.01
    assert solve(tie(), reserve, strategy=qr.Strategy(n_initial=4), max_calls=4).possible_saving > 0.01


@pytest.mark.slow
def test_an_output_clipped_at_its_limit_is_named_and_the_advice_works():
    def clipped(X):
        return reserve(X).clamp_min(0)

    assert any("stops exactly at its limit" in warning for warning in solve(tie(), clipped, max_calls=12).warnings)
    assert_solves_the_tie(solve(tie(constraints={"reserve": qr.Constraint(lower=1e-6, beta=2)}), clipped))


@pytest.mark.slow
def test_a_saving_that_the_bounds_leave_open_is_not_denied():
    # The cost is near zero at the optimum, so that a small error is a large share of it.
    problem = tie(cost=lambda area: area - 4.15)
    rng = np.random.default_rng(0)
    result = solve(problem, lambda X: reserve(X) + rng.normal(0, 5), strategy=qr.Strategy(noisy=True))
    assert result.converged
    assert result.possible_saving > 0.01
    assert "room for a cheaper design" in result.message
