"""What each mechanism of the default strategy is worth: the same studies with it, and without.

A study is repeated only from the round in which the mechanism first had a say, by resuming a copy of its file.
"""

import json
import sys
import tempfile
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

from botorch_qrbdo._assessment.surrogate import fitted, forecasts
from botorch_qrbdo._quantiles import reliability
from botorch_qrbdo._strategies import default, kinks
from botorch_qrbdo._strategies.checks import CHECKS, borne_out, cheapest, edges, feasible, modes, simulator
from botorch_qrbdo._strategies.choosing import probes
from botorch_qrbdo._strategies.round import Ask

UNSAFE, DEAR = 0.1, 0.01
NEARLY_SETTLED = 0.1  # in index: while the bounds are wider, their fine points decide nothing


def without(module):
    return patch.object(default, "CHECKS", [check for check in CHECKS if check is not module.CHECK])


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
    return any(kink["gain"] > 0 or kink["vagueness"] > 0.05 for kink in found.values())


def is_infeasible_with_rival(record):
    return asks_for("rival", "gap")(record) and not record["steps"][0]["feasible"]


# For each mechanism: the first record that it may have changed, and what takes it away.
MECHANISMS = {
    "feasible": (is_infeasible_with_rival, [without(feasible)]),
    "simulator": (asks_for("nearby", "edge"), [without(simulator)]),
    "edges": (asks_for("prior"), [without(edges)]),
    "modes": (asks_for("suspect", "unvisited"), [without(modes)]),
    "kinks and modes": (sees_a_kink, [patch.object(kinks, "watched_outputs", lambda *_: {})]),
    "rivals": (asks_for("rival"), [patch.object(cheapest, "_as_rival", lambda *_: None)]),
    "savings": (asks_for("saving"), [patch.object(cheapest, "_find_saving", lambda *_: None)]),
    "probes": (asks_for("extreme"), [patch.object(probes, "due", lambda *_: Ask())]),
    "tests and probes": (asks_for("test", "extreme"), [without(borne_out)]),
    "kink allowance": (sees_a_kink, [patch.object(reliability, "_KINK_ALLOWANCE", 0.0)]),
    "inflation": (is_nearly_settled, [calibrated_without("inflation")]),
    "bias": (is_nearly_settled, [calibrated_without("bias", "bias_error")]),
}


def random_problem(seed):
    case, optimum = random_problems.RandomProblem(seed), []

    def study(path):
        result = case.solve(path=path)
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


def analysis(seed):
    problem, fine, _, _, index = list(published_pairs().values())[seed % 4]

    def study(path):
        result = qr.reliability(problem, fine, seed=seed, max_calls=150, path=path, progress=False)
        found = result.constraints["g"]
        held = found.beta_bounds[0] <= index <= found.beta_bounds[1]
        return result.n_calls, result.converged, found.beta - index, 0.0, held

    return study


def ablated(kind, seed):
    """The outcome of the whole study, and by name those without each mechanism that had a say in it."""
    study = kind(seed)
    with tempfile.TemporaryDirectory() as folder:
        whole, outcomes = study(path := Path(folder) / "whole.jsonl"), {}
        lines = path.read_text().splitlines(keepends=True)
        records = [json.loads(line) for line in lines]
        for name, (had_a_say, patches) in MECHANISMS.items():
            if (first := next((i for i, record in enumerate(records) if had_a_say(record)), None)) is not None:
                (path := Path(folder) / f"{name}.jsonl").write_text("".join(lines[:first]))
                with ExitStack() as stack:
                    for each in patches:
                        stack.enter_context(each)
                    outcomes[name] = study(path)
    return whole, outcomes


def counts(outcomes):
    calls, converged, shortfall, excess, held = np.array(outcomes, dtype=float).T
    faults = (1 - converged, converged * (shortfall > UNSAFE), converged * (excess > DEAR), 1 - held)
    return f"{calls.mean():.1f}", *(int(fault.sum()) for fault in faults)


if __name__ == "__main__":
    pairs = defaultdict(list)
    for kind, n_seeds in ((random_problem, 30), (envelope, 5), (analysis, 8), (corroded_beam, 2)):
        for _, studies in over_seeds({kind.__name__: partial(ablated, kind)}, n_seeds):
            for whole, outcomes in studies:
                for name, outcome in outcomes.items():
                    pairs[name].append((whole, outcome))
    header("Without", "Studies", "Mean calls", "Not converged", "Unsafe", "Too dear", "Bounds missed")
    for name in (name for name in MECHANISMS if pairs[name]):
        before, after = (counts(each) for each in zip(*pairs[name], strict=True))
        row(name, len(pairs[name]), *(f"{a} → {b}" for a, b in zip(before, after, strict=True)))
        require(f"with {name}, none converges unsafe", before[2] == 0)
        require("tests and probes keep studies safe", name != "tests and probes" or after[2] > 0)
    finish()
