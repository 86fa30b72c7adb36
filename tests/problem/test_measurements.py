"""Arrays in the environment: counts, lists of cases, and columns that were measured together."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import tie

import botorch_qrbdo as qr
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._study.storage.fingerprint import fingerprint

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WIND, WAVE = stats.multivariate_normal([50, 50], [[25, 22], [22, 25]]).rvs(2000, 0).T
COUNTS = 1 + np.random.default_rng(0).poisson(2, 500)
TEMPERATURES = [-40, -20, 0, 25, 50, 85, 105, 125]


def stated(correlation=None, input_limits=None, **environment):
    limits = {"g": qr.Constraint(upper=1)}
    return qr.Problem(environment=environment, constraints=limits, correlation=correlation, input_limits=input_limits)


def test_dependent_columns_get_the_correlation_to_write():
    with pytest.warns(UserWarning, match=r"add correlation=\{\('wind', 'wave'\): 0.88\}"):
        problem = stated(wind=pd.Series(WIND), wave=qr.Truncated(WAVE, lower=0))
    total = problem.replace(correlation={("wave", "wind"): 0.88}).sampler(2**13, seed=0)([]).sum(-1)
    assert total.quantile(0.99) == pytest.approx(np.quantile(WIND + WAVE, 0.99), rel=0.01)
    with pytest.warns(UserWarning, match="no correlation describes"):
        stated(wind=WIND, drag=(WIND - 50) ** 2 + WAVE[::-1])


@pytest.mark.parametrize(
    "arguments",
    [
        {"wind": WIND, "wave": WAVE[::-1]},
        {"wind": WIND, "wave": WAVE[1:]},
        {"wind": WIND, "again": WIND},
        {"wind": np.sort(WIND), "wave": np.sort(WAVE)},
        {"wind": WIND, "wave": WAVE, "correlation": {("wind", "wave"): 0}},
        {"wind": WIND, "wave": WAVE, "correlation": np.eye(2)},
        {f"x{i}": column for i, column in enumerate(np.random.default_rng(0).gumbel(size=(30, 40)))},
    ],
)
def test_columns_that_are_independent_or_said_to_be_get_no_warning(arguments):
    assert spec_of(stated(**arguments)).doubts == ()


@pytest.mark.parametrize("cases", [TEMPERATURES, np.linspace(0, 1, 50), range(100)])
def test_a_list_of_cases_says_what_the_simulator_would_get(cases):
    with pytest.warns(UserWarning, match=r"any value from -?\d+ to.*entries=.*input_limits"):
        stated(t=cases)
    assert stated(t=cases, input_limits={"t": (0, 1)}).augmented_space.bounds.tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([-40, 27, 125], "entries=.*Uniform.*rv_discrete"),
        (["cold", "hot"], "entries="),
        (np.ones((20, 2)), "give each column its own name"),
        ([*WIND, np.nan], "1 are NaN"),
    ],
)
def test_what_is_no_sample_says_what_to_write(given, message):
    with pytest.raises((TypeError, ValueError), match=f"'t'.*{message}"):
        stated(t=given)


@pytest.mark.parametrize("counts", [COUNTS, COUNTS.astype(float), qr.Truncated(COUNTS, lower=1, upper=30)])
def test_measured_counts_stay_whole(counts):
    problem = tie(environment={"trucks": counts})
    sample = problem.sampler(4096, seed=0)([4.0])[:, 1].numpy()
    for count in range(7):
        assert (sample == count).mean() == pytest.approx(np.mean(count == COUNTS), abs=0.005)
    assert qr.simulators.FunctionSimulator(problem, lambda area, trucks: len(range(trucks)))(
        X := problem.initial_design(20, seed=0)
    ).equal(X[:, 1:])


def test_rounding_counts_leaves_a_stored_study_the_same():
    def quantiles(data):
        with warnings.catch_warnings(action="ignore"):
            return np.array(fingerprint(spec_of(stated(t=data)))["input"]["t"]["quantiles"])

    whole = np.array(TEMPERATURES)
    np.testing.assert_allclose(quantiles(whole), 7 * quantiles(whole / 7))
    np.testing.assert_allclose(quantiles(qr.Truncated(whole, lower=0)), 7 * quantiles(qr.Truncated(whole / 7, lower=0)))
