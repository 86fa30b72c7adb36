"""What the words in a table's status column say of its runs."""

import re
from collections.abc import Iterator, Mapping

from botorch_qrbdo._problem.reading.labels import brief, words
from botorch_qrbdo._study.importing.tables.format import COARSE, COLLAPSED, DONE, FAILED, FINE, PENDING
from botorch_qrbdo._study.importing.tables.numbers import is_no_value

# Beside our own words stand those that solvers, schedulers and people write.
_SPELLINGS = {
    DONE: r"done|ok(ay)?|good|success(ful)?|succeeded|completed?|finished|converged|solved|pass(ed)?|valid|true|yes",
    FAILED: (
        r"(node )?fail(ed|ure|s)?|err(or|ored)?|crash(ed)?|abort(ed)?|killed|cancell?ed|timed? ?out|out of memory"
        r"|diverged|(not|non|un) ?converged|invalid|bad|nok|not ok|false|no"
    ),
    PENDING: r"pending|running|queued|submitted|waiting",
    COLLAPSED: r"collapsed?",
}


def state_of(cell: str) -> str | None:
    """`DONE`, `FAILED`, `PENDING` or `COLLAPSED`; `None` for a word that is not known. An empty cell is done."""
    text = words(cell.replace("-", " ")).rstrip(".!")
    known = (state for state, spellings in _SPELLINGS.items() if re.fullmatch(spellings, text))
    return next(known, DONE if is_no_value(cell) else None)


def is_coarse(cell: str) -> bool:
    """Whether a `cell` in the column of models marks a coarse run. It is never guessed."""
    if words(cell) not in (FINE, COARSE):
        raise ValueError(f"write {FINE!r} or {COARSE!r}, for the model that made the run; got {cell[:60]!r}")
    return words(cell) == COARSE


def doubted_statuses(column: str, cells: Mapping[int, str]) -> Iterator[str]:
    """Warnings about the status `cells`, by line, of rows whose outputs are good. There the word alone decides."""
    foreign = {line: cell for line, cell in cells.items() if words(cell) not in _SPELLINGS}
    if failed := {line: cell for line, cell in foreign.items() if state_of(cell) == FAILED}:
        yield (
            f"{marked(column, failed)}, so they count as failed runs, and their outputs are not used. If that only "
            f"means that a limit is crossed, write {DONE!r}; otherwise write {FAILED!r}."
        )
    if unclear := {line: cell for line, cell in foreign.items() if state_of(cell) in (None, PENDING)}:
        yield (
            f"{marked(column, unclear)}, and count as done since they have outputs. Write one of "
            f"{list(_SPELLINGS)} there."
        )


def marked(column: str, cells: Mapping[int, str]) -> str:
    """The opening of a warning about the `cells` of a `column`, by line."""
    return f"Lines {brief(list(cells))} have the {column} {brief(sorted({cell.strip() for cell in cells.values()}))}"
