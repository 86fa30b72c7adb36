"""Taking the runs that a user tells into a study."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from botorch_qrbdo._problem.pairs import Reading, UnusableGradients, read_pair, with_gradients
from botorch_qrbdo._problem.reading import as_outputs
from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._runs import Run, is_collapse
from botorch_qrbdo._study.engine import Engine, Told
from botorch_qrbdo._study.sources import stated_sources, told_sources


def read_told(spec: Specification, Y: Any, gradients: Any, rows: int) -> Reading:
    """The outputs and gradients of `rows` runs. `Y` may be the pair of both, straight from a simulator."""
    read = partial(as_outputs, spec, rows=rows)
    if gradients is None and type(Y) is tuple:
        return read_pair(read, spec.layout, spec.input_names, Y, expected=None)
    return with_gradients(read(Y), spec.layout, spec.input_names, gradients)


def tell_runs(engine: Engine, X: Tensor, reading: Reading, failures: Sequence[Any], coarse: Any) -> None:
    """Record the runs at `X` (`k x s`). A fault of their gradients is raised once their values are safe."""
    Y = reading.outputs.tolist()
    sources = stated_sources(coarse, len(X)) or told_sources(engine, X, Y)
    # The very same run again, now with gradients, is no new one. Nor is it if they still do not fit.
    again = reading.gradients is not None or reading.fault is not None
    bare = {tuple(run.x): run for run in engine.evidence().runs if again and not run.pending and run.gradients is None}
    runs = []
    for row, (run_id, x, y) in enumerate(zip(engine.match(X, sources), X.tolist(), Y, strict=True)):
        told = Told(run_id, x, y, failures[row], reading.of_run(row), sources[row])
        if (same := bare.get(tuple(x))) is None or not _is_the_same(engine, told, same):
            runs.append(told)
        elif told.gradients is not None and same.gave_values:
            runs.append(told._replace(id=same.id))
    engine.finish(runs)
    if reading.fault:
        raise UnusableGradients(f"{reading.fault}. The values are kept; to add gradients, tell the same runs again.")


def _is_the_same(engine: Engine, told: Told, run: Run) -> bool:
    """Whether `told` is the fine `run` at its inputs once more, and not a repeat that the study asked for."""
    if told.coarse:
        return False
    pending = None if told.id is None else engine.ledger.runs[told.id]
    # Where the inputs are discrete, even the initial design may hold one point twice.
    if pending is not None and (pending.retry_of is not None or pending.x in (run.x, run.asked)):
        return False
    y = np.where(np.isfinite(told.y), told.y, np.nan)
    return np.array_equal(y, run.y or (), equal_nan=True) or (run.collapsed and is_collapse(told.failure))
