"""Tables of text, rendered for a terminal or as HTML."""

import html
from collections.abc import Sequence
from dataclasses import dataclass

_CELL = "text-align:left;padding:0.2em 0.8em"


@dataclass(frozen=True)
class Table:
    """A header and rows of plain text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        """Aligned columns."""
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def html(self) -> str:
        """A `<table>` with every cell escaped."""

        def row(tag: str, cells: Sequence[str]) -> str:
            items = (f'<{tag} style="{_CELL}">{html.escape(cell)}</{tag}>' for cell in cells)
            return f"<tr>{''.join(items)}</tr>"

        body = "".join(row("td", cells) for cells in self.rows)
        return f"<table style='margin:0.6em 0'><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"


def as_text(blocks: Sequence[str | Table]) -> str:
    """Paragraphs and tables, one after the other."""
    return "\n\n".join(block if isinstance(block, str) else block.text() for block in blocks)


def as_html(blocks: Sequence[str | Table]) -> str:
    """Escaped paragraphs and tables, which MathJax in a notebook leaves alone."""
    parts = (f"<p>{html.escape(block)}</p>" if isinstance(block, str) else block.html() for block in blocks)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
