"""The pieces of a summary, each of which reads as plain text and as HTML."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.present.wording import shortened, visible

_LINE = 96
_FRACTION = re.compile(r"(\.\d+)?(e[+-]\d+)?%?$")


def escaped(text: str) -> str:
    return html.escape(visible(text))


def _wrapped(text: str, first: str = "", later: str = "") -> str:
    return textwrap.fill(
        visible(text), _LINE, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


@dataclass(frozen=True)
class Heading:
    words: str
    level: int = 3

    def text(self) -> str:
        words = visible(self.words)
        return f"{words}\n{('=' if self.level <= 3 else '-') * min(_width(words), _LINE)}"

    def html(self) -> str:
        return f"<h{self.level}>{escaped(self.words)}</h{self.level}>"


@dataclass(frozen=True)
class Paragraph:
    words: str
    role: str = "plain"  # its CSS class in the report

    def text(self) -> str:
        return _wrapped(self.words)

    def html(self) -> str:
        return f'<p class="{self.role}">{escaped(self.words)}</p>'


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]

    def text(self) -> str:
        return "\n".join(_wrapped(item, "- ", "  ") for item in self.items)

    def html(self) -> str:
        return "<ul>" + "".join(f"<li>{escaped(item)}</li>" for item in self.items) + "</ul>"


@dataclass(frozen=True)
class TextTable:
    """A table whose first `labels` columns are words, and the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    labels: int = 1

    def _lines(self, pad: str) -> list[list[str]]:
        columns = [
            [shortened(row[at]) for row in self.rows]
            if at < self.labels
            else _on_the_point([row[at] for row in self.rows], pad)
            for at in range(len(self.header))
        ]
        return [[shortened(name) for name in self.header], *map(list, zip(*columns, strict=True))]

    def text(self) -> str:
        lines = self._lines(" ")
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

        def padded(at: int, cell: str) -> str:
            room = " " * (widths[at] - _width(cell))
            return cell + room if at < self.labels else room + cell

        table = ["  ".join(padded(*cell) for cell in enumerate(line)).rstrip() for line in lines]
        return "\n".join([*table, _wrapped(self.caption)]).rstrip()

    def html(self) -> str:
        # Styles are inline because a notebook has its own, and strips a style element.
        def line(cells: list[str], tag: str) -> str:
            sides = ["left" if at < self.labels else "right" for at in range(len(cells))]
            return "".join(
                f'<{tag} style="text-align:{side}">{escaped(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )

        header, *rows = self._lines("\N{FIGURE SPACE}")
        body = "".join(f"<tr>{line(row, 'td')}</tr>" for row in rows)
        caption = f'<p class="aside"><small>{escaped(self.caption)}</small></p>'
        return (
            '<div style="overflow-x:auto"><table style="font-variant-numeric:tabular-nums">'
            f"<thead><tr>{line(header, 'th')}</tr></thead><tbody>{body}</tbody></table></div>"
            + (caption if self.caption else "")
        )


Block = Heading | Paragraph | Bullets | TextTable


def shown_of(shown: int, total: int, what: str, table: str) -> str:
    """What a shortened table says about itself."""
    if shown >= total:
        return ""
    return f"{shown:,} of {total:,} {what} are shown; the table {table} has them all. "


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _on_the_point(cells: list[str], pad: str) -> list[str]:
    """Padded on the right, so that decimal points line up."""
    if any(" " in cell for cell in cells):
        return cells
    tails = [len(match[0]) if (match := _FRACTION.search(cell)) else 0 for cell in cells]
    return [cell + pad * (max(tails) - tail) for cell, tail in zip(cells, tails, strict=True)]
