"""Runs that contradict each other for another cause than noise: threads, or imported runs of another model."""

import itertools
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import assess, stored_runs

import botorch_qrbdo as qr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LAWS = {"strength": qr.Normal(mean=130, std=6), "load": qr.Normal(mean=100, std=8)}
BAR = qr.Problem(environment=LAWS, constraints={"g": qr.Constraint(lower=0)})


def margin(strength, load):
    return strength - load


class Solver:
    """It holds the `shared` inputs in one model. Its first runs come in `pairs`, where the larger load writes last."""

    def __init__(self, *shared, function=margin, pairs=7):
        self.shared, self.function, self.pairs = shared, function, pairs
        self.calls, self.pair, self.lock = [], threading.Barrier(2), threading.Lock()

    def __call__(self, strength, load):
        with self.lock:
            number = len(self.calls) // 2
            self.calls.append(inputs := {"strength": strength, "load": load})
        if number < self.pairs:
            self.pair.wait(60)
            model = max(self.calls[2 * number : 2 * number + 2], key=lambda call: call["load"])
            inputs = inputs | {name: model[name] for name in self.shared}
        return self.function(**inputs)


def in_threads(solver, **options):
    options |= {"strategy": qr.Strategy(n_initial=2 * solver.pairs), "max_calls": 2 * solver.pairs + 10}
    with ThreadPoolExecutor(2) as pool:
        return assess(BAR, solver, **options if "workers" in options else options | {"executor": pool, "batch_size": 2})


def repeats(result):
    return result.n_calls - len(result.X.unique(dim=0))


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "pairs", "options"), [(LAWS, 7, {}), (LAWS, 7, {"workers": 2}), (["load"], 16, {})])
def test_threads_that_share_a_model_are_named_and_the_study_ends(shared, pairs, options, tmp_path):
    result = in_threads(solver := Solver(*shared, pairs=pairs), path=tmp_path / "study", **options)
    assert result.stop_reason == "unverified"
    assert "threads disturb each other" in result.warnings[0]
    assert not any("noisy" in warning for warning in result.warnings)
    assert result.n_calls == len(solver.calls) == len(stored_runs(tmp_path / "study"))
    again = assess(BAR, margin, path=tmp_path / "study", max_calls=50)
    assert (again.n_calls, again.warnings[0]) == (result.n_calls, result.warnings[0])


def test_a_sound_solver_in_threads_costs_no_repeat():
    result = in_threads(Solver())
    assert (result.converged, repeats(result), result.warnings) == (True, 0, ())


def test_a_true_plateau_is_not_put_down_to_threads():
    result = in_threads(Solver(function=lambda strength, load: min(strength - load, 40)))
    assert repeats(result) == 2
    assert not any("threads" in warning for warning in result.warnings)


def noisy():
    """Its noise differs in each repeat, but does not depend on the order of the threads."""
    tries = Counter()

    def function(strength, load):
        tries[strength, load] += 1
        rng = np.random.default_rng([round(1e6 * strength), round(1e6 * load), tries[strength, load]])
        return strength - load + 3 * rng.standard_normal()

    return function


def test_true_noise_is_not_put_down_to_threads():
    result = in_threads(Solver(function=noisy(), pairs=16))
    assert repeats(result) == 2
    assert not any("threads" in warning for warning in result.warnings)


def earlier(function):
    """Runs about the limit state."""
    X = [
        (strength, (1 + gap / 100) * strength) for strength, gap in itertools.product((113, 118, 123, 128), (-4, 1, 5))
    ]
    return torch.tensor([[*x, function(*x)] for x in X], dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.03, 0.9])
def test_imported_runs_of_another_model_are_suspected_before_noise(factor):
    result = assess(BAR, margin, earlier_runs=earlier(lambda s, load: factor * s - load), batch_size=6, max_calls=36)
    assert result.warnings[0].startswith("The imported runs")
    assert "contradict the study's own" in result.warnings[0]


@pytest.mark.slow
def test_sound_imported_runs_are_not_suspected():
    assert assess(BAR, margin, earlier_runs=earlier(margin), batch_size=6).warnings == ()
    result = assess(BAR, noisy(), earlier_runs=earlier(noisy()), batch_size=6, max_calls=36)
    assert result.warnings[0].startswith("Output 'g' looks noisy")
