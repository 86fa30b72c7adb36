"""Taking the runs that a user tells into a study."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from botorch_qrbdo._problem.pairs import Reading, UnusableGradients, read_pair, with_gradients
from botorch_qrbdo._problem.reading import as_outputs
from botorch_qrbdo._problem.specification import Specification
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
    bare = {tuple(run.x): run for run in engine.evidence().successes if run.gradients is None}
    runs = []
    for row, (run_id, x, y) in enumerate(zip(engine.match(X, sources), X.tolist(), Y, strict=True)):
        gradients = reading.of_run(row)
        # The very same run again, now with gradients, is no new one. Nor is it if they still do not fit.
        if (gradients is not None or reading.fault) and not sources[row] and (same := bare.pop(tuple(x), None)):
            repeats = run_id is not None and engine.ledger.runs[run_id].retry_of == same.id
            run_id = same.id if not repeats and np.array_equal(y, same.y or (), equal_nan=True) else run_id
        runs.append(Told(run_id, x, y, failures[row], gradients, sources[row]))
    engine.finish(runs)
    if reading.fault:
        raise UnusableGradients(f"{reading.fault}. The values are kept; to add gradients, tell the same runs again.")
