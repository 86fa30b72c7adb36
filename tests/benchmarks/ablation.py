"""What each mechanism of the default strategy is worth: the same studies with it, and without.

A study is repeated only from the round in which the mechanism first had a say, by resuming a copy of its file.
"""

import json
import sys
import tempfile
import zlib
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

from harness import judged, np, over_seeds, qr  # isort: skip
from figures import finish, header, require, row

sys.path.insert(0, str(Path(__file__).parents[1]))
import calibration
import field_problems
import random_problems
from coarse_problems import published_pairs

from botorch_qrbdo._reliability.quantiles import reliability
from botorch_qrbdo._strategy import checks, default, kinks
from botorch_qrbdo._strategy.choosing import probes
from botorch_qrbdo._strategy.round import Ask
from botorch_qrbdo._study import conclusion
from botorch_qrbdo._surrogate import fitted, forecasts

UNSAFE, DEAR = 0.1, 0.01
NEARLY_SETTLED = 0.1  # in index: while the bounds are wider, their fine points decide nothing
TUNED = ("_strategy", "_search", "_reliability", "_surrogate")
NOT_TUNED = ("acquisition", "selection", "diagnostics", "cmaes", "refinement", "verdict", "kriging")
FEWEST_TUNED = 180  # numbers: with fewer, the modules have moved


def without(module):
    rest = [check for check in checks.CHECKS if check is not module.CHECK]
    return [patch.object(user, "CHECKS", rest) for user in (default, conclusion)]


def detuned(seed):
    """Patches that move each module's own numbers up or down by a third. Sizes of samples are doubled or halved."""
    rng, prefixes = np.random.default_rng(seed), tuple(f"botorch_qrbdo.{name}" for name in TUNED)
    patches = []
    for path, module in sorted(sys.modules.items()):
        if not path.startswith(prefixes) or set(path.split(".")) & set(NOT_TUNED):
            continue
        for name, value in vars(module).items():
            if name.startswith("_") and name.isupper() and type(value) in (int, float) and value > 0:
                patches.append(patch.object(module, name, moved(value, int(rng.choice([-1, 1])))))
    assert len(patches) >= FEWEST_TUNED
    return patches


def moved(value, direction):
    factor = (4 / 3) ** direction
    if isinstance(value, int):
        return max(round(value * (2.0**direction if value >= 8 and value.bit_count() == 1 else factor)), 1)
    if value < 1:  # A share stays under one, and a factor of growth over it.
        return value * factor / (1 - value + value * factor)
    return 1 + (value - 1) * factor if 1 < value < 1.3 else value * factor


def calibrated_without(*fields):
    def calibrated(margins, *arguments):
        found = forecasts.calibrated(margins, *arguments)
        plain = {name: getattr(margins.calibration, name) for name in fields}
        return replace(found, calibration=replace(found.calibration, **plain))

    return patch.object(fitted, "calibrated", calibrated)


def asks_for(*kinds):
    return lambda record: any(run["purpose"]["kind"] in kinds for run in record.get("runs", ()))


def is_nearly_settled(record):
    return any((step["spread"] or 1) < NEARLY_SETTLED for step in record.get("steps", ()))


def sees_a_kink(record):
    found = record.get("memory", {}).get("default", {}).get("kinks", {})
    return any(max(kink["gain"], kink["gain_with_jumps"]) > 0 or kink["vagueness"] > 0.05 for kink in found.values())


def stops(*reasons):
    return lambda record: record.get("reason") in reasons


def is_infeasible_with_rival(record):
    return asks_for("rival", "gap")(record) and not record["steps"][0]["feasible"]


# For each mechanism: the first record that it may have changed, and what takes it away.
MECHANISMS = {
    "progress": (stops("stalled"), without(checks.progress)),
    "aids": (asks_for("gap"), without(checks.aids)),
    "feasible": (is_infeasible_with_rival, without(checks.feasible)),
    "precise": (asks_for("narrowing"), without(checks.precise)),
    "simulator": (asks_for("nearby", "edge"), without(checks.simulator)),
    "outputs": (stops("converged"), without(checks.outputs)),
    "modes": (asks_for("suspect", "unvisited"), without(checks.modes)),
    "borne out": (asks_for("test", "extreme"), without(checks.borne_out)),
    "edges": (asks_for("prior"), without(checks.edges)),
    "cheapest": (asks_for("rival", "saving"), without(checks.cheapest)),
    "kinks": (sees_a_kink, [patch.object(kinks, "watched_outputs", lambda *_: {})]),
    "probes": (asks_for("extreme"), [patch.object(probes, "due", lambda *_: Ask())]),
    "kink allowance": (sees_a_kink, [patch.object(reliability, "_KINK_ALLOWANCE", 0.0)]),
    "inflation": (is_nearly_settled, [calibrated_without("inflation")]),
    "bias": (is_nearly_settled, [calibrated_without("bias", "bias_error")]),
    "tuning": (asks_for("narrowing", "test", "extreme"), None),
}


def random_problem(seed, aid=None):
    case, optimum = random_problems.RandomProblem(seed), []

    def study(path):
        result = case.solve(aid, path=path)
        optimum.append(optimum[0] if optimum else case.best_cost(result.design))
        case.best_cost = lambda _: optimum[0]
        found = random_problems.judged(seed, result, case=case)
        return found.calls, found.converged, found.shortfall, found.excess, all(found.held)

    return study


def from_outcome(found):
    converged = found.stop_reason == "converged"
    return found.calls, converged, -found.index_error, found.cost_error / 100, all(found.covered)


def envelope(seed):
    return lambda path: from_outcome(calibration.flat_modes(seed, path=path))


def corroded_beam(seed):
    return lambda path: from_outcome(judged(field_problems.corroded_beam(), seed, path=path))


def undeclared_noise(seed):
    """A tie whose stress ratio has a noise of 1 % or 3 %, of which the study is not told."""
    tie, size = calibration.stress_ratio(), 0.01 + 0.02 * (seed % 2)

    def noisy(X):
        return tie.simulator(X) * (1 + size * np.random.default_rng(zlib.crc32(X.numpy().tobytes())).normal())

    return lambda path: from_outcome(judged(tie, seed, noisy, path=path, max_calls=120))


def analysis(seed):
    problem, fine, _, _, index = list(published_pairs().values())[seed % 4]

    def study(path):
        result = qr.reliability(problem, fine, seed=seed, max_calls=150, path=path, progress=False)
        found = result.constraints["g"]
        held = found.beta_bounds[0] <= index <= found.beta_bounds[1]
        return result.n_calls, result.converged, found.beta - index, 0.0, held

    return study


# For each kind of study: its function of the seed, the number of seeds, and the mechanisms that it is to show.
OF_BOUNDS = ("borne out", "inflation", "bias", "tuning")
KINDS = {
    "random": (random_problem, 30, ("feasible", "precise", "simulator", "edges", "cheapest", "probes", *OF_BOUNDS)),
    "envelope": (envelope, 10, ("modes", "kinks", "kink allowance", "tuning")),
    "analysis": (analysis, 8, ("probes", *OF_BOUNDS)),
    "corroded beam": (corroded_beam, 2, ("inflation", "bias")),
    "gradients": (partial(random_problem, aid="gradients"), 10, ("aids",)),
    "noise": (undeclared_noise, 4, ("progress", "outputs")),
}


def ablated(kind, names, seed):
    """The outcome of the whole study, and by name those without each mechanism that had a say in it."""
    study = kind(seed)
    with tempfile.TemporaryDirectory() as folder:
        whole, outcomes = study(path := Path(folder) / "whole.jsonl"), {}
        lines = path.read_text().splitlines(keepends=True)
        records = [json.loads(line) for line in lines]
        for name in names:
            had_a_say, patches = MECHANISMS[name]
            if (first := next((i for i, record in enumerate(records) if had_a_say(record)), None)) is not None:
                (path := Path(folder) / f"{name}.jsonl").write_text("".join(lines[:first]))
                with ExitStack() as stack:
                    for each in patches or detuned(seed):
                        stack.enter_context(each)
                    outcomes[name] = study(path)
    return whole, outcomes


def counts(outcomes):
    calls, converged, shortfall, excess, held = np.array(outcomes, dtype=float).T
    faults = (1 - converged, converged * (shortfall > UNSAFE), converged * (excess > DEAR), 1 - held)
    return f"{calls.mean():.1f}", *(int(fault.sum()) for fault in faults)


if __name__ == "__main__":
    pairs = defaultdict(list)
    for label, (kind, n_seeds, names) in KINDS.items():
        for _, studies in over_seeds({label: partial(ablated, kind, names)}, n_seeds):
            for whole, outcomes in studies:
                for name, outcome in outcomes.items():
                    pairs[name].append((whole, outcome))
    header("Without", "Studies", "Mean calls", "Not converged", "Unsafe", "Too dear", "Bounds missed")
    for name in (name for name in MECHANISMS if pairs[name]):
        before, after = (counts(each) for each in zip(*pairs[name], strict=True))
        row(name, len(pairs[name]), *(f"{a} → {b}" for a, b in zip(before, after, strict=True)))
        require(f"with {name}, none converges unsafe", before[2] == 0)
        require("tests and probes keep studies safe", name != "borne out" or after[2] > 0)
    finish()
