"""The blocks that a summary is made of: headings, paragraphs, lists, answers and tables.

Each renders itself as plain text for a terminal, and as HTML for a notebook or the report. Blocks
hold raw text, and escape it when they render.
"""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.present.wording import shortened, visible

_LINE_WIDTH = 96
# What follows a number's whole part: its decimals, exponent and percent sign, if it has any.
_AFTER_WHOLE_PART = re.compile(r"(\.\d+)?(e[+-]\d+)?%?$")


def escaped(text: str) -> str:
    """Any text as it can safely stand in HTML."""
    return html.escape(visible(text))


@dataclass(frozen=True)
class Heading:
    """A heading at one of HTML's levels. A summary's title has 3, and its parts have 4."""

    words: str
    level: int = 3
    is_anchor: bool = False  # whether a link can point to it, by its words

    def text(self) -> str:
        words = visible(self.words)
        rule = "=" if self.level <= 3 else "-"
        underline = rule * min(_terminal_width(words), _LINE_WIDTH)
        return f"{words}\n{underline}"

    def html(self) -> str:
        anchor = f' id="{escaped(self.words)}"' if self.is_anchor else ""
        return f"<h{self.level}{anchor}>{escaped(self.words)}</h{self.level}>"


@dataclass(frozen=True)
class Paragraph:
    """Running text."""

    words: str
    role: str = "plain"  # its CSS class in the report: finding, warning, caution or aside

    def text(self) -> str:
        return _wrapped(self.words)

    def html(self) -> str:
        return f'<p class="{self.role}">{escaped(self.words)}</p>'


@dataclass(frozen=True)
class Bullets:
    """A list without numbers."""

    items: Sequence[str]

    def text(self) -> str:
        return "\n".join(_wrapped(item, "- ", "  ") for item in self.items)

    def html(self) -> str:
        items = "".join(f"<li>{escaped(item)}</li>" for item in self.items)
        return f"<ul>{items}</ul>"


@dataclass(frozen=True)
class Answer:
    """A question, with its short verdict, some sentences, and perhaps a list."""

    question: str
    verdict: str  # such as "Yes"; "" where the question has no short answer
    words: str
    items: Sequence[str] = ()

    def text(self) -> str:
        verdict = f"{self.verdict}." if self.verdict else ""
        opening = " ".join(filter(None, [self.question, verdict, self.words]))
        items = [_wrapped(item, "  - ", "    ") for item in self.items]
        return "\n".join([_wrapped(opening, later_indent="  "), *items])

    def html(self) -> str:
        verdict = f"<strong>{escaped(self.verdict)}.</strong> " if self.verdict else ""
        items = Bullets(self.items).html() if self.items else ""
        return (
            f'<div class="answer"><h4>{escaped(self.question)}</h4>'
            f"<div><p>{verdict}{escaped(self.words)}</p>{items}</div></div>"
        )


@dataclass(frozen=True)
class TextTable:
    """A table whose first columns are labels, aligned left, and the rest numbers, aligned right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    label_columns: int = 1

    def text(self) -> str:
        grid = self._grid(padding=" ")
        widths = [max(map(_terminal_width, column)) for column in zip(*grid, strict=True)]
        lines = [self._text_line(cells, widths) for cells in grid]
        return "\n".join([*lines, _wrapped(self.caption)]).rstrip()

    def html(self) -> str:
        # Styles are inline because a notebook has its own, and strips a style element.
        header, *rows = self._grid(padding="\N{FIGURE SPACE}")
        body = "".join(self._html_row(cells, "td") for cells in rows)
        markup = (
            '<div style="overflow-x:auto"><table style="font-variant-numeric:tabular-nums">'
            f"<thead>{self._html_row(header, 'th')}</thead><tbody>{body}</tbody></table></div>"
        )
        if self.caption:
            markup += f'<p class="aside"><small>{escaped(self.caption)}</small></p>'
        return markup

    def _grid(self, padding: str) -> list[Sequence[str]]:
        """The header and the rows, with labels shortened and numbers padded to line up."""
        columns = []
        for position in range(len(self.header)):
            cells = [row[position] for row in self.rows]
            if position < self.label_columns:
                columns.append([shortened(cell) for cell in cells])
            else:
                columns.append(_aligned_on_decimal_point(cells, padding))
        header = [shortened(name) for name in self.header]
        return [header, *zip(*columns, strict=True)]

    def _text_line(self, cells: Sequence[str], widths: Sequence[int]) -> str:
        padded = []
        for position, cell in enumerate(cells):
            spaces = " " * (widths[position] - _terminal_width(cell))
            padded.append(cell + spaces if position < self.label_columns else spaces + cell)
        return "  ".join(padded).rstrip()

    def _html_row(self, cells: Sequence[str], tag: str) -> str:
        markup = ""
        for position, cell in enumerate(cells):
            alignment = "left" if position < self.label_columns else "right"
            markup += f'<{tag} style="text-align:{alignment}">{escaped(cell)}</{tag}>'
        return f"<tr>{markup}</tr>"


Block = Heading | Paragraph | Bullets | Answer | TextTable


def truncation_note(shown: int, total: int, noun: str, table: str) -> str:
    """The sentence that starts the caption of a shortened table, or "" if all of it is shown."""
    if shown >= total:
        return ""
    return f"{shown:,} of {total:,} {noun} are shown; the table {table} has them all. "


def _wrapped(text: str, first_indent: str = "", later_indent: str = "") -> str:
    return textwrap.fill(
        visible(text),
        _LINE_WIDTH,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_on_hyphens=False,
    )


def _terminal_width(text: str) -> int:
    """East Asian wide characters take two columns, and combining accents take none."""
    width = len(text)
    for character in text:
        if unicodedata.east_asian_width(character) in ("W", "F"):
            width += 1
        if unicodedata.combining(character):
            width -= 1
    return width


def _aligned_on_decimal_point(cells: list[str], padding: str) -> list[str]:
    """Padded on the right, so that their decimal points line up once they are aligned right."""
    if any(" " in cell for cell in cells):  # intervals or words, which have no one decimal point
        return cells
    lengths = [_length_after_whole_part(cell) for cell in cells]
    longest = max(lengths, default=0)
    return [
        cell + padding * (longest - length) for cell, length in zip(cells, lengths, strict=True)
    ]


def _length_after_whole_part(cell: str) -> int:
    match = _AFTER_WHOLE_PART.search(cell)
    return len(match[0]) if match else 0
