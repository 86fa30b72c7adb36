"""The conventions that exported CSV files and their reader share."""

import re
from collections.abc import Iterable

from botorch_qrbdo._problem.reading.labels import words

DONE, FAILED, PENDING, COLLAPSED = "done", "failed", "pending", "collapsed"
FINE, COARSE = "fine", "coarse"

# A spreadsheet set up for another separator ignores our quotes, so a cell can begin after any of these.
_CELL_START = r"(^|[;\t\r\n])"
# An apostrophe in that place is escaped too, which makes the escape reversible.
_RISKY = re.compile(_CELL_START + r"""(?=['\t\r]|[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])""")
_ESCAPED = re.compile(_CELL_START + "'")


def escape(text: str) -> str:
    """`text` with an apostrophe wherever a spreadsheet could see the start of a formula."""
    return _RISKY.sub(r"\1'", text)


def unescape(text: str) -> str:
    """The inverse of `escape`."""
    return _ESCAPED.sub(r"\1", text)


def status_headers(names: Iterable[str]) -> tuple[str, str]:
    """The headers of the status and reason columns, which differ from all `names`."""
    taken = set(map(words, names))
    status, reason = "run_status", "run_reason"
    while taken & {words(status), words(reason)}:
        status, reason = "qr_" + status, "qr_" + reason
    return status, reason


def model_header(names: Iterable[str]) -> str:
    """The header of the column that tells fine runs from coarse ones, which differs from all `names`."""
    taken, header = set(map(words, names)), "run_model"
    while words(header) in taken:
        header = "qr_" + header
    return header
