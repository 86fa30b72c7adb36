"""Numbers as spreadsheets and solvers spell them."""

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from botorch_qrbdo._problem.reading.labels import fold

_SIGNS = str.maketrans("\u2212\u2010\u2012\u2013\u2014\u2019", "-----'")
_NO_VALUE = re.compile(
    r"""|-+|\*+|\#+|\?|n[./]?a\.?|<na>|null|none|missing|fail(ed)?|error|err:\d+
    |\#[^\W\d][\w/.\ ]*[!?]?|\#[¡¿]\S+           # Spreadsheet errors, in any language
    |[-+]?([qs]?nan[qs]?(\(\w*\))?|inf(inity)?|∞|1[.,]\#[a-z]+\d*(e[-+]\d+)?)""",
    re.VERBOSE,
)
_BLANK = re.compile(r"-*|\?|\#?n[./]?a\.?|<na>|null|none|missing|nan")
_NUMBERS = {
    decimal: re.compile(
        rf"""(?P<sign>[-+]?)(?=[{decimal}]?[0-9])
        (?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<group>[{group}\ '])([0-9]{{2,3}}(?P=group))*[0-9]{{3}})
        ([{decimal}](?P<fraction>[0-9]*))?
        # Fortran drops the letter of a three-digit exponent. Grouped digits never have an exponent.
        (?(group)|([edq](?P<power>[-+]?[0-9]+)|(?(fraction)(?P<bare>[-+][0-9]{{3}})))?)""",
        re.VERBOSE,
    )
    for decimal, group in (".,", ",.")
}
_PLAIN = re.compile(r"-?[0-9]+\.[0-9]{4,}(e[-+][0-9]+)?")  # most cells, which need none of the above
COARSEST = 0.005  # the relative error of three significant digits
_HALF_A_DIGIT = 0.51  # in units of the last digit: a little over half, for a number that was rounded twice
_FLOAT32 = 1.2e-7  # float32's relative precision: a value may have been stored so, and printed with more digits


def _plain(cell: str) -> str:
    return fold(cell).translate(_SIGNS)


def is_no_value(cell: str) -> bool:
    """Whether `cell` is one of the ways to say that there is no finite result."""
    return not _PLAIN.fullmatch(cell) and _NO_VALUE.fullmatch(_plain(cell)) is not None


def is_infinite(cell: str) -> bool:
    """Whether `cell`, which has no value, stands for an infinity and not for a gap."""
    return re.search("inf|∞", _plain(cell)) is not None


def is_blank(cell: str) -> bool:
    """Whether `cell` is one of the ways in which a table leaves a value out, and no solver's word for a fault."""
    return _BLANK.fullmatch(_plain(cell)) is not None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under some decimal mark."""
    return bool(_readings(cell))


def rounding(values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """How far each of the finite `values` may be from what it was before it was saved, judged by its digits.

    The `ranges` of the values' columns keep a round number from standing for anything near it.
    """
    exponents = [int(Decimal(repr(value)).normalize().as_tuple().exponent) for value in values.tolist()]
    last_digit = np.minimum(
        _HALF_A_DIGIT * 10.0 ** np.array(exponents, dtype=float), COARSEST * np.maximum(np.abs(values), ranges)
    )
    return last_digit + _FLOAT32 * np.abs(values)


def _readings(cell: str) -> dict[str, float]:
    """The value of `cell` under each decimal mark that makes it a number."""
    if _PLAIN.fullmatch(cell):
        return {".": float(cell)}
    # Unicode folding would turn a power such as 10 with a superscript 3 into 103.
    if any(character.isdigit() and not character.isdecimal() for character in cell):
        return {}
    text = _plain(cell)
    readings = {}
    for decimal, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(text):
            whole = re.sub(r"\D", "", match["whole"])
            power = match["power"] or match["bare"] or "0"
            readings[decimal] = float(f"{match['sign']}0{whole}.{match['fraction'] or ''}e{power}")
    return readings


class NumberReader:
    """Reads the numbers of one file, whose decimal mark is given or shown by its `cells`."""

    def __init__(self, cells: Iterable[str], separator: str, decimal: str | None) -> None:
        self._separator = separator
        self._decimal = decimal
        self._shown = {mark for readings in map(_readings, cells) if len(readings) == 1 for mark in readings}

    def __call__(self, cell: str) -> float:
        """The value of `cell`. A ValueError says why there is none, or more than one."""
        readings = _readings(cell)
        if not readings:
            raise ValueError(f"{cell[:60]!r} is not a number; write it without units or other text")
        if self._decimal is not None:
            if self._decimal not in readings:
                raise ValueError(f"{cell!r} is not a number with decimal={self._decimal!r}; correct either")
            return readings[self._decimal]
        values = set(readings.values())
        if len(values) == 1:
            return values.pop()
        # Between commas, a point is a decimal point unless other cells say otherwise.
        marks = self._shown | ({"."} if self._separator == "," and "." in cell else set())
        if len(marks) == 1:
            return readings[marks.pop()]
        raise ValueError(
            f"{cell!r} is ambiguous: pass decimal='.' to read it as {readings['.']:g}, "
            f"or decimal=',' to read it as {readings[',']:g}"
        )
