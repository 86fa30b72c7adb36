"""Rows of a table that are no runs: comments, rules, units and summaries."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from botorch_qrbdo._problem.reading.labels import fold
from botorch_qrbdo._study.importing.tables.numbers import is_no_value, is_number, rounding
from botorch_qrbdo._study.importing.tables.records import Record

_COMMENT = re.compile(r"\s*(#|%|//|!)")
_RULE = re.compile(r"[-=_~`+:|\s\u2010-\u2015\u2500-\u257f]*")
_QUANTITY = re.compile(r"=|[-+\u2212~\u2248<>(\"'$\u20ac\u00a3\s]*[.,]?\d")  # a formula, or a number with text
_SCALED_UNIT = re.compile(r"\(?(1 ?/|10*\b|1e[-+]?\d|10[-\u2212]?\d)")  # as 1/s, 1000 kg, 1e3 N and 10³ N begin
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


def is_rule(record: Record) -> bool:
    """Whether a row is only a line drawn with dashes or the like."""
    return all(_RULE.fullmatch(cell) for cell in record.cells)


def is_units(cells: Sequence[str]) -> bool:
    """Whether the `cells` under the wanted names hold some text, and no number, even with a unit such as `3 mm`."""
    texts = [fold(cell) for cell in cells if not is_no_value(cell)]
    quantities = [text for text in texts if _QUANTITY.match(text)]
    return len(quantities) < len(texts) and all(map(_SCALED_UNIT.match, quantities)) and not any(map(is_number, cells))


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
