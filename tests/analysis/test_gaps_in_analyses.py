"""Checks and plots tell unknown values from lost ones, collapses and failed runs."""

import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from support import reserve, tie, tie_index

import botorch_qrbdo as qr


def in_gap(load):
    """A fifth of all loads, scattered over their range."""
    return (load * 1000) % 5 < 1


def with_sag(**sag):
    return tie(constraints={**tie().constraints, "sag": qr.Constraint(**{"upper": 1e9, "beta": 2} | sag)})


def gappy(X):
    return torch.stack([reserve(X), X[:, 1].where(~in_gap(X[:, 1]), torch.nan)], -1)


def result_of(problem, simulator):
    study, X = qr.Study(problem, seed=0), problem.initial_design(20, seed=0)
    study.tell(X, simulator(X))
    return study.result()


def validate(result, simulator):
    return qr.analysis.validate(result, simulator, progress=False)


@pytest.fixture(scope="module")
def result():
    return result_of(with_sag(missing="unknown"), gappy)


def test_an_unknown_value_crosses_no_limit(result):
    validation = validate(result, gappy)
    check, gaps = validation.constraints["sag"], in_gap(validation.X[:, 1])
    assert (check.n_violations, check.n_unknown) == (0, gaps.sum()) and gaps.sum() > 10
    assert check.simulated == pytest.approx(np.quantile(validation.X[~gaps, 1], check.alpha), rel=0.02)
    assert check.error < 1e-3 and validation.constraints["reserve"].n_unknown == 0
    assert f"{gaps.sum()} of the runs lacked values of 'sag'" in repr(validation)


def test_a_constraint_with_no_known_value_has_no_quantile(result):
    check = validate(result, lambda X: torch.stack([reserve(X), math.nan * X[:, 0]], -1)).constraints["sag"]
    assert (check.n_violations, check.n_unknown) == (0, 100) and math.isnan(check.simulated) and math.isnan(check.error)


def test_a_collapse_is_past_the_limit_and_a_failed_run_is_left_out(result):
    def simulator(area, load, strength):
        if load > 1100:
            raise qr.Collapse
        return [math.nan if load < 900 else area * strength - load, load]

    validation = validate(result, simulator)
    check, load = validation.constraints["sag"], validation.X[:, 1]
    assert (check.n_violations, check.n_unknown) == ((load > 1100).sum(), 0)
    assert f"{(load < 900).sum()} of them failed and {(load > 1100).sum()} collapsed" in repr(validation)


@pytest.mark.slow
def test_the_known_entries_of_a_field_still_count():
    def simulator(X):
        return torch.stack([reserve(X), X[:, 1], (X[:, 1] / 2).where(~in_gap(X[:, 1]), torch.nan)], -1)

    validation = validate(result_of(with_sag(upper=1100, size=2, missing="unknown"), simulator), simulator)
    check, load = validation.constraints["sag"], validation.X[:, 1]
    assert (check.n_violations, check.n_unknown) == ((load > 1100).sum(), in_gap(load).sum())


def test_a_run_whose_only_value_is_lost_has_not_failed():
    def simulator(X):
        return reserve(X).where(X[:, 1] < 1100, torch.nan)

    problem = tie(constraints={"reserve": qr.Constraint(lower=-1e4, beta=2, missing="fails")})
    validation = validate(result_of(problem, reserve), simulator)
    assert validation.constraints["reserve"].n_violations == (validation.X[:, 1] >= 1100).sum() > 0
    assert " 0 of them failed" in repr(validation)


def test_leave_one_out_does_not_pass_guesses_off_as_simulated(result):
    errors, gaps = qr.analysis.leave_one_out(result), result.Y.isnan()
    assert gaps.any() and errors.observed.isnan().equal(gaps) and errors.z.isnan().equal(gaps)
    for output in (None, "sag"):
        ax = qr.plots.leave_one_out(result, output, ax=Figure().add_subplot())
        assert f"{gaps.sum()} missing or censored values are left out" in ax.get_title()
    assert f"of {(~gaps).sum()} within" in qr.plots.leave_one_out(result, ax=Figure().add_subplot()).get_title()


def test_a_slice_marks_the_runs_that_lack_its_constraint(result):
    def marked(constraint):
        ax = qr.plots.augmented_slice(result, "area", "load", constraint=constraint, ax=Figure().add_subplot())
        return [load for line in ax.lines if line.get_label() == "no value: unknown" for load in line.get_ydata()]

    assert marked("sag") == result.X[result.Y[:, 1].isnan(), 1].tolist() and not marked("reserve")


@pytest.mark.slow
@pytest.mark.parametrize("only_output", [False, True])
def test_brute_force_guesses_unknown_values_and_says_so(only_output):
    if only_output:
        problem = tie(constraints={"reserve": qr.Constraint(lower=0, beta=2, missing="unknown")})
        found = qr.analysis.brute_force(problem, lambda X: reserve(X) + 0 * gappy(X)[:, 1], tolerance=0.1)
    else:
        found = qr.analysis.brute_force(with_sag(missing="unknown"), gappy, tolerance=0.1)
    assert tie_index(found.design) == pytest.approx(2, abs=0.05) and found.stop_reason == "unverified"
    assert any("unknown" in warning and "about 0.2" in warning for warning in found.warnings)


@pytest.mark.slow
def test_brute_force_is_not_moved_by_rare_unknown_values():
    def simulator(X):
        return reserve(X).where((X[:, 1] * 1000) % 2000 > 1, torch.nan)

    problem = tie(constraints={"reserve": qr.Constraint(lower=0, beta=1, missing="unknown")})
    found = qr.analysis.brute_force(problem, simulator, tolerance=0.1)
    assert found.converged and tie_index(found.design) == pytest.approx(1, abs=0.05) and "unknown" in found.warnings[0]


@pytest.mark.slow
def test_brute_force_says_that_it_counts_an_undeclared_gap_as_failure():
    found = qr.analysis.brute_force(tie(), lambda X: reserve(X).where(reserve(X) > 0, torch.nan), tolerance=0.1)
    assert tie_index(found.design) == pytest.approx(2, abs=0.05) and "counted as failure" in found.warnings[0]


@pytest.mark.slow
def test_brute_force_does_not_take_a_missing_cost_for_a_typical_one():
    def simulator(X):
        return torch.stack([reserve(X), X[:, 0] + 0 * gappy(X)[:, 1]], -1)

    found = qr.analysis.brute_force(tie(cost=qr.RandomCost()), simulator, tolerance=0.1)
    assert found.cost == pytest.approx(float(found.design), rel=1e-3) and found.stop_reason == "unverified"
