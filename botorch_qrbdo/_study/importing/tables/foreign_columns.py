"""Columns in which other tools and users say how a run ended, or which model made it."""

import re
from collections.abc import Iterator, Mapping, Sequence

from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._problem.reading.labels import brief, words
from botorch_qrbdo._study.importing.tables.format import COARSE, DONE, FAILED, FINE, PENDING
from botorch_qrbdo._study.importing.tables.numbers import is_no_value, is_number
from botorch_qrbdo._study.importing.tables.records import Record
from botorch_qrbdo._study.importing.tables.statuses import marked, state_of

# The columns of Optuna's `trials_dataframe` and of Ax's summaries, with their words for a trial that has not run to its
# end. The value of such a trial, if it has one, is an intermediate one.
_UNFINISHED = {
    "state": {"RUNNING", "WAITING", "PRUNED"},
    "trial status": {"CANDIDATE", "STAGED", "RUNNING", "DISPATCHED", "EARLY_STOPPED", "ABANDONED", "STALE"},
}
_ENDED = {"COMPLETE", "COMPLETED", "FAIL", "FAILED"}
_STATUS = re.compile(r"\b(status|state|outcome)\b")
_FLAG = re.compile(
    r"\b(converged|success(ful)?|succeeded|failed|valid|ok|finished|completed?|(exit|return|error) ?code)\b"
)
_FIDELITY = re.compile(r"\bfidelity\b")
_IS_COARSE = {FINE: False, "high": False, "hf": False, COARSE: True, "low": True, "lf": True}
_WHOLE = re.compile(r"[-+]?\d+(\.0)?")


def _name(label: str) -> str:
    """A column's label in plain words. A label of two levels, as Optuna's may be, ends in a comma."""
    return words(label).rstrip(", ")


def _cells(rows: Sequence[Record], column: int) -> dict[int, str]:
    """The cells of a column that are not empty, by line."""
    return {row.line: row.cells[column].strip() for row in rows if row.cells[column].strip()}


def trial_status_column(labels: Mapping[int, str], rows: Sequence[Record]) -> int | None:
    """The column, among those with these `labels`, that holds Optuna's or Ax's states and nothing else."""
    for column, label in labels.items():
        if _name(label) in _UNFINISHED:
            found = set(_cells(rows, column).values())
            if found and found <= _UNFINISHED[_name(label)] | _ENDED:
                return column
    return None


def ended_trials(label: str, column: int, rows: Sequence[Record]) -> list[Record]:
    """`rows` without the trials that did not run to their end, by the states in `column`. It warns of those."""
    unfinished = {line: cell for line, cell in _cells(rows, column).items() if cell not in _ENDED}
    if unfinished:
        warn(f"{marked(label, unfinished)}, so they are skipped: these trials did not run to their end.")
    return [row for row in rows if row.line not in unfinished]


def fidelity_of(labels: Mapping[int, str], rows: Sequence[Record]) -> dict[int, bool] | None:
    """Whether each line is coarse, if a column of fidelities calls some of `rows` fine and all others coarse."""
    for column, label in labels.items():
        if not _FIDELITY.search(_name(label)):
            continue
        coarse = {row.line: _IS_COARSE.get(words(row.cells[column])) for row in rows}
        if set(coarse.values()) == {False, True}:
            return {line: bool(flag) for line, flag in coarse.items()}
    return None


def doubted_fidelities(labels: Mapping[int, str], rows: Sequence[Record], own: str, coarse: bool) -> Iterator[str]:
    """Warnings of unread columns by which `rows`, all taken as `coarse` or all as fine, may come from another model."""
    for column, label in labels.items():
        found = {cell.casefold() for cell in _cells(rows, column).values()}
        is_fidelity = _FIDELITY.search(_name(label)) is not None
        mixed = len(found) > 1 and (is_fidelity or {FINE, COARSE} <= found)
        all_coarse = is_fidelity and not coarse and any(_IS_COARSE.get(word) for word in found)
        if mixed or all_coarse:
            model = COARSE if coarse else FINE
            yield (
                f"The column {label!r} has {brief(sorted(found), 5)}, but all rows count as {model} "
                f"runs. Keep only the rows of that model, or write {FINE!r} or {COARSE!r} in a column {own!r}."
            )


def doubted_other_statuses(
    labels: Mapping[int, str], done: Sequence[Record], failed: Sequence[Record], own: str
) -> Iterator[str]:
    """Warnings of unread columns that cast doubt on the rows which count as `done` or as `failed`."""
    advice = f"For that column to be read, name it {own!r}, with {DONE!r}, {FAILED!r} or {PENDING!r} in it."
    for column, label in labels.items():
        is_status = _STATUS.search(_name(label)) is not None
        if not (is_status or _FLAG.search(_name(label))):
            continue
        cells = _cells(done, column)
        if is_status and not any(map(is_number, cells.values())):
            # An unknown word that every row has is likelier another word for done.
            harmless = (DONE, None) if len(set(cells.values())) == 1 else (DONE,)
            if suspect := {line: cell for line, cell in cells.items() if _state(cell) not in harmless}:
                yield f"{marked(label, suspect)}, but count as done. {advice}"
        elif _is_a_varying_flag(list(cells.values())):
            found = brief(sorted(set(cells.values())), 5)
            yield f"The column {label!r} has {found} in rows that all count as done. {advice}"
        waiting = {line: cell for line, cell in _cells(failed, column).items() if _state(cell) == PENDING}
        if waiting:
            yield f"{marked(label, waiting)}, but count as failed runs. {advice}"


def _state(cell: str) -> str | None:
    """What a `cell` in any tool's column of statuses says. A trial that did not run to its end counts as pending."""
    word = cell.rpartition(".")[2] or cell  # An enumeration may be written with its class, as TrialState.PRUNED.
    if any(word.upper() in unfinished for unfinished in _UNFINISHED.values()):
        return PENDING
    return state_of(word)


def _is_a_varying_flag(cells: Sequence[str]) -> bool:
    """Whether `cells` are codes or truth values, and not all the same. Which of them means success is not known."""
    given = {words(cell) for cell in cells if not is_no_value(cell)}
    return len(given) > 1 and all(_WHOLE.fullmatch(cell) or not is_number(cell) for cell in given)
