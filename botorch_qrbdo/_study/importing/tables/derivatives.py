"""The columns of a table that hold gradients, such as `d(stress)/d(b)`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache

import numpy as np

from botorch_qrbdo._base.runs import is_collapse
from botorch_qrbdo._problem.reading.labels import brief, tidy, without_unit, words
from botorch_qrbdo._study.importing.tables.numbers import NumberReader, is_no_value
from botorch_qrbdo._study.importing.tables.records import Record

_OPENING = re.compile(r"[#%\s]*[dD∂]")
_DIVIDER = re.compile(r"[/_ ]\s*[dD∂]")
_PLAINLY_ONE = re.compile(r"[dD∂].*/\s*[dD∂]")


def derivative_header(output: str, against: str) -> str:
    """The header that an export gives the derivative of an `output` column `against` an input."""
    return f"d({output})/d({against})"


def derivative_columns(
    inputs: Sequence[str], outputs: Sequence[str], gradients: Sequence[np.ndarray | None]
) -> dict[str, np.ndarray]:
    """By header, a column (`n`) for each derivative that is known in any of `n` runs' `gradients` (each `m x s`)."""
    known = np.zeros((len(outputs), len(inputs)), dtype=bool)
    for own in gradients:
        known |= False if own is None else np.isfinite(own)
    values = np.full((int(known.sum()), len(gradients)), np.nan)
    for run, own in enumerate(gradients):
        values[:, run] = np.nan if own is None else own[known]
    headers = (derivative_header(outputs[row], inputs[column]) for row, column in np.argwhere(known).tolist())
    return dict(zip(headers, values, strict=True))


def find_derivatives(
    labels: Mapping[int, str], outputs: Sequence[str], inputs: Sequence[str]
) -> dict[int, tuple[int, int]]:
    """For each of the `labels`, by column, that names a derivative: the places of its output and its input."""
    output_of, input_of = _finder(outputs), _finder(inputs)
    found: dict[tuple[int, int], int] = {}
    for column, label in labels.items():
        for above, below in _halves(label):
            row = output_of(above)
            against = None if row is None else input_of(below)
            if row is not None and against is not None:
                other = found.setdefault((row, against), column)
                if other != column:
                    header = derivative_header(outputs[row], inputs[against])
                    raise ValueError(f"duplicate columns {other + 1} and {column + 1} match {header!r}; remove one")
                break
    return {column: places for places, column in found.items()}


def gradients_in(
    header: Record, row: Record, derivatives: Mapping[int, tuple[int, int]], number: NumberReader, m: int, s: int
) -> np.ndarray | None:
    """The gradients (`m x s`) in a `row`, if it has any."""
    cells = {k: row.cells[k] for k in derivatives}
    cells = {k: cell for k, cell in cells.items() if cell and not (is_no_value(cell) or is_collapse(cell))}
    if not cells:
        return None
    gradients = np.full((m, s), np.nan)
    for column, cell in cells.items():
        try:
            gradients[derivatives[column]] = number(cell)
        except ValueError as error:
            raise ValueError(f"line {row.line}, column {header.cells[column]!r}: {error}") from None
    return gradients


def doubted_derivatives(labels: Sequence[str]) -> Iterator[str]:
    """A warning of those unread `labels` that are written as derivatives."""
    if unread := [label for label in labels if _PLAINLY_ONE.match(tidy(label))]:
        yield (
            f"The columns {brief(unread, 5)} look like gradients, but name no output and input of the problem, so they "
            f"are left out. Write them as {derivative_header('output', 'input')!r}, with a field's entry in brackets."
        )


def _halves(label: str) -> Iterator[tuple[str, str]]:
    """Each way to read `label` as d(one)/d(other). A name may hold a slash or a bracket itself."""
    for spelling in (str, tidy, lambda text: without_unit(tidy(text))):
        text = spelling(label)
        if opening := _OPENING.match(text):
            for divider in _DIVIDER.finditer(text, opening.end()):
                yield text[opening.end() : divider.start()], text[divider.end() :]


def _finder(names: Sequence[str]) -> Callable[[str], int | None]:
    """A function from one half of a label to the place of its name: exact, or else loose if that leaves no doubt."""
    exact = {name: place for place, name in enumerate(names)}

    @cache
    def loose() -> dict[str, int | None]:
        places: dict[str, int | None] = {}
        for place, name in enumerate(map(words, names)):
            places[name] = None if name in places else place
        return places

    @cache
    def find(half: str) -> int | None:
        bare = half.strip(" _")
        unbracketed = [bare[1:-1], bare[1:-1].strip()] if bare[:1] + bare[-1:] == "()" else []
        readings = [*unbracketed, half, bare]
        places = [exact.get(reading) for reading in readings] + [loose().get(words(reading)) for reading in readings]
        return next((place for place in places if place is not None), None)

    return find
