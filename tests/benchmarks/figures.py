"""Prints Markdown tables, and fails a script whose figures are worse than those that docs/benchmarks.md states."""

import re
import sys
from functools import cache
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
SLACK = 1.15  # a seeded study differs between machines, and a mean of a few seeds by about this much
TIME_SLACK = 1.5  # for a ratio of times, which varies by a third on a shared processor
_missed = []


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


@cache
def _stated_cells():
    """By row and column, those of the tables in the sections that name the running script."""
    cells, script = {}, f"`{Path(sys.argv[0]).name}`"
    for section in (section for section in PAGE.read_text("utf-8").split("\n## ")[1:] if script in section):
        for table in re.findall(r"(?:^\|.*\n)+", section + "\n", re.MULTILINE):
            columns, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
            cells |= {(own[0], column): cell for own in rows for column, cell in zip(columns, own, strict=True)}
    return cells


def stated(name, column):
    """The first number in that cell, or NaN if the page has none, so that any comparison with it fails."""
    number = re.search(r"-?[\d,]*\.?\d+", _stated_cells().get((str(name), column), ""))
    return float(number[0].replace(",", "") if number else "nan")


def require(figure, is_met):
    """Note a `figure`. The script prints all its tables, and `finish` then fails if any was missed."""
    if not is_met:
        _missed.append(figure)


def require_at_most(name, column, found, slack=SLACK):
    require(f"{name}: {column} is {found:.3g}, not {stated(name, column):g}", found <= slack * stated(name, column))


def require_at_least(name, column, found, slack=SLACK):
    require(f"{name}: {column} is {found:.3g}, not {stated(name, column):g}", slack * found >= stated(name, column))


def finish():
    if _missed:
        sys.exit(f"Missed: {'; '.join(_missed)}")
