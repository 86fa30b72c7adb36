"""Finding the run that a told row belongs to."""

from collections import Counter
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from botorch_qrbdo._run_tables.reading import CsvRun
from botorch_qrbdo._runs import Run, stack


def match_pending(X: Tensor, pending: Sequence[Run], bounds: Tensor) -> list[int | None]:
    """For each row of `X` (`k x s`), the id of the pending run that it is, allowing for rounding, or `None`.

    Rounding to three significant digits passes, and so does an error of 1 % of the augmented space's width.
    """
    matches: list[int | None] = [None] * len(X)
    if not pending or not len(X):
        return matches
    asked, width = stack([run.x for run in pending], X.shape[1]), bounds[1] - bounds[0]
    gaps = (X[:, None] - asked).abs()
    distance = (gaps / width).norm(dim=-1).where((gaps <= 0.005 * asked.abs() + 0.01 * width).all(-1), torch.inf)
    while distance.min() < torch.inf:
        row, column = divmod(int(distance.argmin()), len(pending))
        matches[row] = pending[column].id
        distance[row] = distance[:, column] = torch.inf
    return matches


def unknown_rows(rows: Iterable[CsvRun], runs: Iterable[Run]) -> list[CsvRun]:
    """The finished rows of a CSV file that are not among `runs`. A row that repeats counts each time."""

    def key(run: Run | CsvRun) -> tuple[str, ...]:
        # Ten digits, since a spreadsheet does not save all of them.
        return tuple(f"{value:.10g}" for value in (*run.x, *(() if run.failure else run.y or ())))

    known, new = Counter(key(run) for run in runs if not run.pending), []
    for row in (row for row in rows if not row.pending):
        known[key(row)] -= 1
        if known[key(row)] < 0:
            new.append(row)
    return new
