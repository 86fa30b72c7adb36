"""Rows of a table that are no runs: comments, units and summaries."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from botorch_qrbdo._labels import fold
from botorch_qrbdo._run_tables.numbers import is_no_value, is_number, rounding
from botorch_qrbdo._run_tables.records import Record

_COMMENT = re.compile(r"\s*(#|%|//|!)")
_SUMMARY = re.compile(
    r"""(grand\ |column\ )?(average|avg|mean|median|sum|(sub)?totals?|count|min(imum)?|max(imum)?|var(iance)?|sd
    |st(an)?d(ard)?[.\ ]*(dev(iation)?)?|stdev|\d+\ ?%
    |mittel(wert)?|durchschnitt|summe|gesamt|moyenne|somme|media|promedio|suma)[.:]?""",
    re.VERBOSE,
)


def is_comment(record: Record, header: Record, inputs: Collection[int]) -> bool:
    """Whether a row begins with a comment mark, which is not that of an error value such as `#N/A`."""
    first = record.cells[0]
    whole = len(record.cells) >= len(header.cells) > 1
    # Under an input, a bare word such as `#area` is likelier a remark than an error.
    error = whole and is_no_value(first) and (0 not in inputs or any(mark in first for mark in "/!?"))
    return _COMMENT.match(first) is not None and not error


def is_units(cells: Sequence[str]) -> bool:
    """Whether the `cells` under the wanted names hold some text and no number."""
    return not any(map(is_number, cells)) and not all(map(is_no_value, cells))


def is_summary_label(label: str) -> bool:
    """Whether `label` is a word such as `Average`."""
    return _SUMMARY.fullmatch(fold(label)) is not None


def summarizes(row: np.ndarray, runs: np.ndarray, *, labelled: bool) -> bool:
    """Whether `row` (`c`) is a statistic of the columns of `runs` (`n x c`), as far as it has values.

    Unless it is `labelled` as one, only the mean and the sum count: a run can well equal the others.
    """
    if len(runs) < (1 if labelled else 2):
        return False
    values = np.ma.masked_invalid(runs)
    statistics = [values.mean(0), values.sum(0)]
    if labelled:
        spreads = [spread(axis=0, ddof=ddof) for spread in (values.std, values.var) for ddof in (0, 1)]
        statistics += [values.min(0), values.max(0), np.ma.median(values, 0), values.count(0), *spreads]
    given = np.isfinite(row)
    slack = rounding(row[given], np.ma.filled(values.ptp(0), 0.0)[given])
    return any((np.abs(np.ma.filled(s, np.nan)[given] - row[given]) <= slack).all() for s in statistics)
