"""A run's gradients in the study file. As bytes they are exact, and half as long as in digits."""

import base64

import numpy as np

from botorch_qrbdo._study.storage.journal import Record

_DOUBLE = "<f8"


def gradients_record(gradients: np.ndarray) -> Record:
    """`gradients` (`m x s`) as plain data, without the rows and columns of which nothing is known."""
    known = np.isfinite(gradients)
    kept = {"rows": known.any(1), "columns": known.any(0)}
    values = np.where(known, gradients, np.nan)[np.ix_(kept["rows"], kept["columns"])]
    places = {axis: np.flatnonzero(mask).tolist() for axis, mask in kept.items() if not mask.all()}
    return places | {"values": base64.b64encode(values.astype(_DOUBLE).tobytes()).decode()}


def gradients_from(record: Record, m: int, s: int) -> np.ndarray:
    """The inverse of `gradients_record`."""
    values = np.frombuffer(base64.b64decode(record["values"], validate=True), _DOUBLE)
    rows, columns = record.get("rows", range(m)), record.get("columns", range(s))
    if not (set(rows) <= set(range(m)) and set(columns) <= set(range(s))):
        raise ValueError(f"the gradients do not fit {m} outputs and {s} inputs")
    gradients = np.full((m, s), np.nan)
    gradients[np.ix_(rows, columns)] = values.reshape(len(rows), len(columns))
    return gradients
