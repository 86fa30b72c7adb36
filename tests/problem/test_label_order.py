"""The order of names, entries and labels never changes what is read."""

import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import double, solve, tie, tie_index

import botorch_qrbdo as qr
from botorch_qrbdo._base.warnings import holding_warnings
from botorch_qrbdo._problem.problem import spec_of
from botorch_qrbdo._problem.reading.gradients import as_gradients
from botorch_qrbdo._problem.reading.values import as_inputs, as_outputs
from botorch_qrbdo._study.importing.telling import read_told

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = math.nan
INPUTS = ["area", "load", "strength"]
LABELS = {"from 0": [0, 1, 2, 3], "from 1": [1, 2, 3, 4], "gaps": [0, 1, 2, 7], "words": ["a", "b", "c", "d"]}
TWO = tie(constraints={"stress": qr.Constraint(upper=1, beta=2), "sag": qr.Constraint(upper=400, beta=2)})


def field(**stated):
    return tie(constraints={"s": qr.Constraint(**{"upper": 9, "beta": 3} | stated)})


def read(problem, returned, rows=1):
    return as_outputs(spec_of(problem), returned, rows).numpy()


def slopes(problem, given, rows=1):
    return as_gradients(spec_of(problem).layout, INPUTS, given, rows)


def orders(data, rng, axis=0):
    """`data` in its own order, which for labels from 0 is that of positions, and in random ones."""
    return [data, *(data.take(rng.permutation(data.shape[axis]), axis=axis) for _ in range(3))]


def statements(limits, rng):
    """Fields with these `limits`, stated in every way."""
    for given in orders(limits, rng):
        yield field(upper=given)
        yield field(upper=given.to_dict())
        yield field(upper=given, size=len(given))
        yield field(upper=limits, lower=given - 100)
        yield field(upper=limits, entries=list(given.index))


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_each_value_and_slope_meets_its_own_limit(labels):
    rng = np.random.default_rng(0)
    limits = pd.Series([10.0, 20, 30, 40], labels)
    values, batch = limits + 1, pd.DataFrame([limits + 1, limits + 2])
    gradient = pd.DataFrame(np.outer(limits, [1, 2, 3]), labels, INPUTS)
    for problem in statements(limits, rng):
        upper = spec_of(problem).limits[1].numpy()
        for one in orders(values, rng)[:2]:
            for form in (one, one.to_dict(), one.to_frame(), pl.DataFrame([one.rename(str).to_dict()])):
                np.testing.assert_array_equal(read(problem, {"s": form}), [upper + 1])
            np.testing.assert_array_equal(read(problem, one), [upper + 1])
            np.testing.assert_array_equal(read(problem, {"s": [values, one + 1]}, 2), [upper + 1, upper + 2])
        for two in orders(batch, rng, axis=1)[:2]:
            np.testing.assert_array_equal(read(problem, {"s": two}, 2), [upper + 1, upper + 2])
        expected = np.outer(upper, [1, 2, 3])
        for frame in orders(gradient, rng)[:2]:
            bare = frame.set_axis(range(3), axis=1)
            for form in (frame, frame.iloc[:, ::-1], frame.T, bare, frame.to_dict(), dict(frame.items())):
                np.testing.assert_array_equal(slopes(problem, {"s": form}), [expected])
            by_input = {name: pd.DataFrame([frame[name], gradient[name]], index=[0, 1]) for name in INPUTS}
            by_run = {name: [frame[name], gradient[name]] for name in INPUTS}
            for form in ({"s": by_input}, {"s": by_run}, [bare, bare]):
                np.testing.assert_array_equal(slopes(problem, form, 2), [expected] * 2)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_dropped_gaps_leave_the_other_values_in_place(labels):
    rng, limits = np.random.default_rng(1), pd.Series([10.0, 20, 30, 40], labels)
    for given in orders(limits, rng):
        for problem in (field(upper=given, missing="unknown"), field(upper=given, size=4, missing="fails")):
            upper = spec_of(problem).limits[1].numpy()
            for kept in ([10], [20], [40], [10, 20], [20, 30], [10, 30, 40], [20, 30, 40]):
                values, expected = limits.where(limits.isin(kept)).dropna(), np.where(np.isin(upper, kept), upper, NAN)
                for returned in (values, {"s": values}, {"s": values[::-1]}):
                    np.testing.assert_array_equal(read(problem, returned), [expected])


@pytest.mark.parametrize("stated", [{"size": 4}, {"entries": ["a", "b", "c", "d"]}])
def test_positions_survive_dropna(stated):
    problem = field(missing="unknown", **stated)
    for values in ([1, NAN, 3, NAN], [NAN, NAN, 3, NAN], [NAN] * 4):
        np.testing.assert_array_equal(read(problem, {"s": pd.Series(values).dropna()}), [values])


def test_a_field_stated_by_size_has_its_entries_numbered_from_0():
    mixed = pd.Series({2: 3.0, 0: 1.0, 1: 2.0})
    for values in (mixed, mixed.to_dict(), mixed.rename(float)):
        assert read(field(size=3), {"s": values}).tolist() == [[1, 2, 3]]
    with pytest.warns(UserWarning, match="limits are taken to be in the order of the numbers"):
        assert read(field(size=3, upper=[7, 8, 9]), mixed).tolist() == [[1, 2, 3]]
    with pytest.raises(ValueError, match=r"only the entries \[2, 0\].*missing="):
        read(field(size=3), {2: 1.0, 0: 2.0})
    mesh = pd.DataFrame([[1, 2, 3], [4, 5, 6]])
    assert read(field(size=6), {"s": mesh.iloc[::-1, [1, 2, 0]]}).tolist() == [[1, 2, 3, 4, 5, 6]]


def test_labels_that_are_no_entries_stay_positional():
    assert read(field(size=3), pd.Series({1: 1, 2: 2, 3: 3})).tolist() == [[1, 2, 3]]
    assert read(field(entries=[7, 5, 6]), pd.Series([1, 2, 3])).tolist() == [[1, 2, 3]]
    # The numbers down the side are those of the runs.
    assert read(field(entries=[6, 5]), pd.DataFrame([[1, 2]] * 3, index=[5, 6, 7]), 3).tolist() == [[1, 2]] * 3
    with pytest.warns(UserWarning, match="labels from 0 are read by position"):
        assert read(field(entries=[1, 2, 3]), pd.Series([1, 2, 3])).tolist() == [[1, 2, 3]]
    history = field(size=4, missing="fails")
    for steps, message in (([1, 2], "read as the first entries"), ([0.1, 0.2], "read by position")):
        with pytest.warns(UserWarning, match=f"{message}.*entries="):
            np.testing.assert_array_equal(read(history, pd.Series([5, 6], steps)), [[5, 6, NAN, NAN]])
    with pytest.warns(UserWarning, match="read as lacking entry 0"):
        np.testing.assert_array_equal(read(history, pd.Series([NAN, 5, 6, 7]).dropna()), [[NAN, 5, 6, 7]])


@pytest.mark.parametrize("seed", range(4))
def test_told_rows_are_paired_by_their_labels(seed):
    rng, spec = np.random.default_rng(seed), spec_of(TWO)
    index = [range(5), [3, 9, 4, 1, 7], list("edcba"), range(5)][seed]
    X = pd.DataFrame(rng.random((5, 3)), index, INPUTS)
    Y = pd.DataFrame({"sag": X.load, "stress": X.area})

    def mixed(frame):
        return frame.sample(frac=1, random_state=rng)

    def by_column(frame):
        return {name: mixed(frame[name]) for name in rng.permutation(frame.columns)}

    np.testing.assert_array_equal(as_inputs(spec, by_column(X) | {"area": X.area}), X)
    for told in (mixed(Y), mixed(Y).T, by_column(Y)):
        gradients = {"sag": mixed(X), "stress": by_column(2 * X)}
        with holding_warnings() as messages:
            readings = read_told(spec, told, gradients, 5, X), read_told(spec, (told, gradients), None, 5, X)
        assert not messages
        for reading in readings:
            np.testing.assert_array_equal(reading.outputs, X[["area", "load"]])
            np.testing.assert_array_equal(reading.gradients, np.stack([2 * X, X], 1))
    columns = by_column(X)
    reading = read_told(spec, mixed(Y), None, 5, columns)
    np.testing.assert_array_equal(reading.outputs, as_inputs(spec, columns)[:, :2])


@pytest.mark.parametrize(
    ("of_inputs", "of_outputs", "warns"),
    [([2, 0, 1], [0, 1, 2], True), ([5, 6, 7], [6, 7, 8], True), ([5, 6, 7], [0, 1, 2], False)],
)
def test_rows_whose_labels_prove_nothing_are_paired_by_position(of_inputs, of_outputs, warns):
    X, Y = pd.DataFrame(np.ones((3, 3)), of_inputs, INPUTS), pd.Series([1.0, 2, 3], of_outputs)
    with holding_warnings() as messages:
        reading = read_told(spec_of(tie()), Y, None, 3, X)
    assert reading.outputs.tolist() == [[1], [2], [3]]
    assert any("by position" in message for message in messages) == warns


def test_columns_in_different_orders_get_a_warning_if_the_inputs_have_no_labels():
    Y = {"stress": pd.Series([2.0, 1.0], [1, 0]), "sag": pd.Series([3.0, 4.0])}
    with pytest.warns(UserWarning, match="X has no row labels"):
        reading = read_told(spec_of(TWO), Y, None, 2, np.ones((2, 3)))
    assert reading.outputs.tolist() == [[1, 3], [2, 4]]


class Described:
    """What an OpenTURNS sample or point offers: its memory, and a description."""

    def __init__(self, values, description):
        self._values, self._description = np.array(values, dtype=float), description
        self.__array_interface__ = self._values.__array_interface__

    def getDescription(self):
        return self._description


def test_the_description_of_an_openturns_sample_counts_unless_it_is_made_up():
    assert read(TWO, Described([[3, 1], [4, 2]], ["sag", "stress"]), 2).tolist() == [[1, 3], [2, 4]]
    assert read(TWO, Described([3, 1], ["sag", "stress"])).tolist() == [[1, 3]]
    from_one = tie(constraints={name: qr.Constraint(upper=1, beta=2) for name in ("y1", "y2")})
    for description in (["y0", "y1"], ["v0", "v1"], ["", ""], ["p", "q"]):
        assert read(from_one, Described([[1, 2]], description)).tolist() == [[1, 2]]
    assert read(from_one, Described([[2, 1]], ["y2", "y1"])).tolist() == [[1, 2]]
    named = field(upper=Described([8, 9], ["cold", "hot"]))
    assert read(named, {"s": Described([2, 1], ["hot", "cold"])}).tolist() == [[1, 2]]
    assert read(named, {"s": Described([[1], [2]], ["stress"])}).tolist() == [[1, 2]]


def test_gradients_may_be_keyed_by_output_and_input():
    problem = tie(constraints={"s": qr.Constraint(upper=1, size=2, beta=2), "g": qr.Constraint(upper=1, beta=2)})
    totals = {("g", "load"): np.array([[5.0]]), ("s", "strength"): np.array([[1.0], [2.0]]), ("g", "area"): [[4.0]]}
    np.testing.assert_array_equal(slopes(problem, totals), [[[NAN, NAN, 1], [NAN, NAN, 2], [4, 5, NAN]]])
    with pytest.raises(ValueError, match=r"\['comp.g'\] are not among the outputs"):
        slopes(problem, {("comp.g", "load"): 1.0})
    corners = field(entries=[("hot", "low"), ("hot", "high")])
    assert slopes(corners, {("hot", "high"): [4, 5, 6], ("hot", "low"): [1, 2, 3]}).tolist() == [[[1, 2, 3], [4, 5, 6]]]


@pytest.mark.slow
def test_nodes_numbered_from_0_are_held_against_their_own_limits():
    limits, share = pd.Series({2: 0.8, 0: 1.0, 1: 1.0}), pd.Series([0.7, 0.8, 1.0])
    result = solve(field(upper=limits, beta=2), lambda area, load, strength: {"s": share * load / area / strength})
    assert result.converged
    assert tie_index(result.design * double(0.8)) == pytest.approx(2, abs=0.06)


def test_a_file_whose_limits_were_read_by_position_opens_with_a_warning(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "study_v3_nodes.jsonl", tmp_path)
    with pytest.raises(ValueError, match="holds a different study"):
        qr.Study(field(upper=pd.Series([8.0, 7, 9]), entries=[2, 0, 1]), path=path)
    problem = field(upper=pd.Series([7.0, 8, 9]), entries=[2, 0, 1])
    with pytest.warns(UserWarning, match="by position.*start a new file"), qr.Study(problem, path=path) as study:
        study.tell([6, 1000, 300], [4, 5, 6])
    assert qr.Study(problem, path=path).n_calls == 2
