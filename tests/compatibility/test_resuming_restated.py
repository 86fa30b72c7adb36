"""A stored study under its problem restated: in another order it goes on, and with another law it is refused."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import Counted, reserve, solve, tie, tie_index

import botorch_qrbdo as qr
from botorch_qrbdo._study.study import engine_of

pytestmark = pytest.mark.filterwarnings("ignore:There are too few")
FIXTURES = Path(__file__).parents[1] / "fixtures"
SHARES = {"hot": 1.0, "cold": 0.8, "wet": 0.6}
LIMITS = {"hot": 300.0, "cold": 280.0, "wet": 260.0}
INPUTS = {"b": [2.0, 3.0], "h": [2.5, 1.5], "load": [900.0, 1100.0], "wind": [1.0, 3.0]}


def reverse(mapping):
    return dict(reversed(mapping.items()))


def frame(entries=dict, inputs=dict, constraints=dict, limits=LIMITS, **options):
    """A problem whose entries, inputs and constraints can each be put in another order."""
    return qr.Problem(
        inputs({"b": qr.DesignVariable(1, 4), "h": qr.DesignVariable(1, 3)}),
        environment=inputs({"load": qr.Normal(mean=1000, std=100), "wind": qr.Gumbel(mean=2, std=0.5)}),
        cost=lambda b, h: b + 2 * h,
        constraints=constraints(
            {
                "stress": qr.Constraint(upper=entries(limits), beta=2, **options),
                "sag": qr.Constraint(upper=2000, beta=2),
            }
        ),
    )


def solver(b, h, load, wind):
    return {"stress": {name: share * load / (b * h) + wind for name, share in SHARES.items()}, "sag": load / h}


def assert_true_runs(result):
    """Every value and slope is under its own label."""
    problem = result.problem
    entries = list(problem.constraints["stress"].upper)
    first = problem.output_names.index("sag") == 0
    for x, y in zip(result.X.tolist(), result.Y.tolist(), strict=True):
        true = solver(**dict(zip(problem.input_names, x, strict=True)))
        stresses = [true["stress"][name] for name in entries]
        assert y == pytest.approx([true["sag"], *stresses] if first else [*stresses, true["sag"]])


def told(problem, path):
    with qr.Study(problem, seed=0, path=path) as study:
        for x in pd.DataFrame(INPUTS).to_dict("records"):
            study.tell(x, solver(**x), gradients={"sag": {"load": 1 / x["h"]}})
        return dict(zip(problem.input_names, study.ask(1)[0].tolist(), strict=True))


@pytest.mark.parametrize("options", [{}, {"size": 3}, {"size": 3, "limits": dict.fromkeys(LIMITS, 300.0)}])
@pytest.mark.parametrize("part", ["entries", "inputs", "constraints"])
def test_runs_follow_their_labels_through_a_change_of_order_and_back(part, options, tmp_path):
    path = tmp_path / "study.jsonl"
    asked, before = told(frame(**options), path), path.read_bytes()
    problem = frame(**options, **{part: reverse})
    with qr.Study(problem, path=path) as study:
        assert dict(zip(problem.input_names, study.pending[0].tolist(), strict=True)) == asked
        assert path.read_bytes() == before
        study.tell(asked, solver(**asked))
    for restated in (problem, frame(**options)):
        with qr.Study(restated, path=path) as study:
            assert_true_runs(result := study.result())
        assert result.n_calls == 3
        assert result.runs["d(sag)/d(load)"][:2].tolist() == [1 / h for h in INPUTS["h"]]
        other = qr.Study(frame(entries=reverse, inputs=reverse, **options))
        assert (other.import_csv(result), other.import_csv(path)) == (3, 0)
        assert_true_runs(other.result())


@pytest.mark.parametrize("options", [{}, {"size": 3}])
@pytest.mark.parametrize(
    ("limits", "message"),
    [({"cold": 300.0, "hot": 280.0, "wet": 260.0}, "'upper' was"), ({"hot": 300, "cold": 280, "dry": 260}, "dry")],
)
def test_limits_that_changed_their_labels_are_another_study(limits, message, options, tmp_path):
    told(frame(**options), path := tmp_path / "study.jsonl")
    with pytest.raises(ValueError, match=message):
        qr.Study(frame(limits=limits, **options), path=path)


def test_pending_points_told_in_their_old_order_are_refused(tmp_path):
    asked = told(frame(), path := tmp_path / "study.jsonl")
    study = qr.Study(frame(inputs=reverse), path=path)
    with pytest.raises(ValueError, match="Nothing was recorded: tell the inputs by name"):
        study.tell(list(asked.values()), solver(**asked))
    assert study.n_calls == 2


def test_a_design_to_assess_and_a_system_may_be_reordered(tmp_path):
    def opened(order, members, design):
        problem = frame(inputs=order).replace(systems={"any": qr.System(members, beta=2)})
        qr.Study(problem, design=design, path=tmp_path / "study").close()

    opened(dict, ["stress", "sag"], {"b": 2, "h": 3})
    opened(reverse, ["sag", "stress"], {"b": 2, "h": 3})
    with pytest.raises(ValueError, match="design to assess"):
        opened(reverse, ["sag", "stress"], {"b": 3, "h": 2})


@pytest.mark.slow
def test_a_study_converges_though_its_order_changes_in_every_round(tmp_path):
    def problem(order):
        limits = order({"thin": 0.0, "thick": -100.0})
        return tie(environment=order(tie().environment), constraints={"reserve": qr.Constraint(lower=limits, beta=2)})

    for order in [dict, reverse] * 10:
        with qr.Study(problem(order), seed=0, path=tmp_path / "study") as study:
            for x in pd.DataFrame(study.ask(), columns=study.problem.input_names).to_dict("records"):
                margin = x["area"] * x["strength"] - x["load"]
                study.tell(x, {"reserve": {"thin": margin, "thick": margin + 80}})
    result = study.result()
    assert result.converged
    assert tie_index(result.design) == pytest.approx(2, abs=0.06)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_version_3_file_is_matched_by_the_labels_that_it_holds(tmp_path):
    def outputs(entries):
        constraint = qr.Constraint(lower=0, beta=2, entries=entries, missing="fails")
        with qr.Study(tie(constraints={"reserve": constraint}), path=path) as study:
            return np.array([run.y for run in engine_of(study).evidence().successes])

    path = shutil.copy(FIXTURES / "study_v3_missing.jsonl", tmp_path)
    np.testing.assert_array_equal(outputs(["cold", "hot"]), outputs(["hot", "cold"])[:, ::-1])


def test_node_numbers_that_an_old_file_does_not_hold_leave_it_in_its_order(tmp_path):
    path = Path(shutil.copy(FIXTURES / "study_v2_field.jsonl", tmp_path))
    stored = [record["y"] for record in map(json.loads, path.read_text().splitlines()) if record["type"] == "run"]
    constraint = qr.Constraint(lower=pd.Series({1: 0.0, 0: 0.0}), beta=2, size=2)
    problem = tie(environment={**tie().environment, "spare": 60}, constraints={"reserve": constraint})
    assert engine_of(qr.Study(problem, path=path)).evidence().runs[0].y == stored[0]


@pytest.mark.parametrize("name", ["v1_default", "v2_collapse", "v3_coarse"])
def test_an_old_file_gains_the_detailed_fingerprint_with_its_first_write(name, tmp_path):
    path = Path(shutil.copy(FIXTURES / f"study_{name}.jsonl", tmp_path))
    before = path.read_bytes()
    with qr.Study(tie(environment=reverse(tie().environment)), path=path) as study:
        study.tell([4.0, 300.0, 1000.0], 200.0, coarse=False)
    added = [json.loads(line) for line in path.read_bytes().removeprefix(before).splitlines()]
    assert [record["type"] for record in added] == ["upgrade", "problem", "run"]
    assert (added[0]["version"], list(added[1]["problem"]["laws"])) == (4, ["strength", "load"])
    with qr.Study(tie(), path=path) as study:
        evidence = engine_of(study).evidence()
    valued = evidence.Y[:, 0].isfinite()
    assert evidence.X[-1].tolist() == [4, 1000, 300]
    torch.testing.assert_close(evidence.Y[valued, 0], reserve(evidence.X[valued]))
    cut = qr.Truncated(tie().environment["load"], upper=1550)
    with pytest.raises(ValueError, match="the law of 'load'"):
        qr.Study(tie(environment={**tie().environment, "load": cut}), path=path)


def with_law(law):
    return tie(environment={**tie().environment, "z": law})


def listed(values, chances):
    return stats.rv_discrete(values=(values, chances))


def chance_by_area(factor):
    return qr.Conditional(lambda area: stats.bernoulli(factor / area))


def after_a_rare_event(spread):
    strikes = {
        "strikes": stats.bernoulli(1e-4),
        "z": qr.Conditional(lambda strikes: stats.norm(0, 1 + spread * strikes)),
    }
    return tie(environment={**tie().environment, **strikes})


class Shim(qr.Normal):
    """A scatter of one step up, whose chance is its `std`."""

    def values_at(self, scores, mean=None):
        return mean + 0.1 * (scores > stats.norm.isf(self.std))

    def scores_of(self, values, mean=None):
        return torch.full_like(values, stats.norm.isf(self.std)).where(values < mean + 0.05, torch.inf)


def with_shim(chance):
    return tie(design={"area": qr.DesignVariable(2, 10, scatter=Shim(std=chance))})


DATA = np.sort(np.random.default_rng(0).normal(10, 1, 400))
MANY = np.arange(50.0)
CHANGED_LAWS = {
    "a chance": (with_law, stats.bernoulli(0.15), stats.bernoulli(0.02)),
    "a chance, slightly": (with_law, stats.bernoulli(0.15), stats.bernoulli(0.1501)),
    "a rare chance": (with_law, stats.bernoulli(1e-6), stats.bernoulli(2e-6)),
    "a rare outcome": (with_law, listed([0, 1, 5], [0.5, 0.4999, 1e-4]), listed([0, 1, 9], [0.5, 0.4999, 1e-4])),
    "one of many outcomes": (with_law, listed(MANY, [0.02] * 50), listed(MANY + 0.5 * (MANY == 30), [0.02] * 50)),
    "a wide count": (with_law, stats.poisson(5000), stats.poisson(5000.005)),
    "one measured value": (with_law, DATA, DATA + 1e-3 * (np.arange(400) == 150)),
    "a conditional chance": (with_law, chance_by_area(0.1), chance_by_area(0.11)),
    "a law after a rare event": (after_a_rare_event, 1, 2),
    "a discrete scatter": (with_shim, 0.1, 0.05),
    "a far tail": (with_law, stats.norm(), stats.truncnorm(-np.inf, 5.5)),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("stated", "first", "second"), CHANGED_LAWS.values(), ids=CHANGED_LAWS)
def test_a_changed_law_is_noticed(stated, first, second, tmp_path):
    for _ in range(2):
        qr.Study(stated(first), path=tmp_path / "study").close()
    with pytest.raises(ValueError, match=r"different study:\s+the law of .*\s+To go on from its runs.*earlier_runs="):
        qr.Study(stated(second), path=tmp_path / "study")


def test_a_law_that_is_only_evaluated_otherwise_is_the_same(tmp_path):
    def problem(law):
        environment = {"load": law, "strength": qr.Conditional(lambda load: stats.norm(load / 3, 20))}
        return tie(environment=environment, cost=qr.RandomCost(lambda area, load, strength: area + load / strength))

    qr.Study(problem(stats.gumbel_r(1000, 100)), path=tmp_path / "study").close()
    qr.Study(problem(stats.gumbel_r(1000.001, 100.001)), path=tmp_path / "study").close()
    with pytest.raises(ValueError, match="'load' 'quantiles'"):
        qr.Study(problem(stats.gumbel_r(1000.1, 100)), path=tmp_path / "study")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_file_with_the_quantiles_that_float32_gave_still_opens(tmp_path):
    gumbel = torch.distributions.Gumbel(1000.0, 100.0)
    problem = tie(environment={"load": gumbel, "strength": qr.Truncated(gumbel, lower=1500)})
    qr.Study(problem, path=shutil.copy(FIXTURES / "study_v3_float32.jsonl", tmp_path)).close()


def struck(X):
    return reserve(X) - 500 * X[:, 3]


@pytest.mark.slow
def test_an_old_stop_does_not_stand_under_other_chances(tmp_path):
    path = Path(shutil.copy(FIXTURES / "study_v3_discrete.jsonl", tmp_path))
    same = solve(with_law(stats.bernoulli(0.15)), simulator := Counted(struck), path=path)
    assert same.converged and not simulator.rows
    with pytest.warns(UserWarning, match="chances of a discrete law seem to have changed"):
        result = solve(with_law(stats.bernoulli(0.02)), struck, path=path)
    area = float(result.design[0])
    pf = stats.norm.cdf((np.array([1000, 1500]) - 300 * area) / np.hypot(100, 20 * area)) @ [0.98, 0.02]
    assert result.converged
    assert stats.norm.isf(pf) == pytest.approx(2, abs=0.06)


@pytest.mark.filterwarnings("ignore:The law of 'measured'")
def test_a_version_4_file_opens_whole(tmp_path):
    path = shutil.copy(FIXTURES / "study_v4_reordered.jsonl", tmp_path)
    study = qr.Study(version_4_problem(), path=path)
    runs = engine_of(study).evidence().runs
    assert [(run.table_gap, run.pending) for run in runs] == [
        (False, False),
        (True, False),
        (False, False),
        (False, True),
    ]
    assert runs[0].x == [2.0, 2.5, 900.0, 1.0, 0.0, 10.0, 1.0]
    assert runs[0].y == pytest.approx([181, 145, 109, 360])


def version_4_problem(**orders):
    """That of the fixture, with each kind of law that has details."""
    problem = frame(size=3, **orders)
    laws = {"strikes": stats.bernoulli(0.1), "measured": np.sqrt(np.arange(50.0, 150.0)) + np.sin(np.arange(100.0))}
    laws["cracks"] = qr.Conditional(lambda b: stats.poisson(b / 2))
    return problem.replace(environment={**problem.environment, **laws})
