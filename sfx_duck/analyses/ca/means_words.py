"""One population's rows of the table ca_moments, as sentences and as a table."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sfx_duck.analyses.ca.mean_rows import (
    is_clear,
    row_label,
    shown_columns,
    standardised,
    without_redundant_levels,
)
from sfx_duck.present import wording
from sfx_duck.present.blocks import TextTable, truncation_note
from sfx_duck.present.groups import GroupNames, group_names, is_trait
from sfx_duck.present.numbers import number, p_value
from sfx_duck.present.variation import varying_populations
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

_MAX_ROWS = 40


def mean_sentences(findings: Findings, rows: Sequence[Row]) -> list[str]:
    """Two sentences on each trait that clearly goes with the effect, the strongest first."""
    record = findings.record
    varying = varying_populations(findings)
    clear_traits = []
    for row in without_redundant_levels(rows):
        if is_trait(record, row["variable"]) and is_clear(row, varying, record.alpha):
            clear_traits.append(row)

    names = group_names(findings)
    sentences = []
    for row in _strongest_first(record, clear_traits):
        if row["level"] is None:
            sentences.append(_describe_number(record, names, row))
        else:
            sentences.append(_describe_level(record, names, row))
    return sentences


def _describe_number(record: RunRecord, names: GroupNames, row: Row) -> str:
    variable = row["variable"]
    step = _round_step(row["sd"])
    most = number(row["most_plain"], row["sd"] / 10)
    least = number(row["least_plain"], row["sd"] / 10)
    return (
        f"The effect is {_change_per_step(record, names, row, step)} where {variable} is higher by "
        f"{number(step)}. {variable} averages {most} among {names.those('most')}, and {least} "
        f"among {names.those('least')}."
    )


def _describe_level(record: RunRecord, names: GroupNames, row: Row) -> str:
    return (
        f"The effect is {_change_per_step(record, names, row, step=1)} where {row['variable']} is "
        f"{row['level']} than elsewhere. That is so for {row['most_plain']:.0%} of "
        f"{names.those('most')}, and {row['least_plain']:.0%} of {names.those('least')}."
    )


def _round_step(sd: float) -> float:
    """A step in a variable that is easy to picture: one, or else a power of ten near its spread."""
    if 0.03 <= sd < 30:
        return 1
    return 10 ** math.floor(math.log10(sd))


def _change_per_step(record: RunRecord, names: GroupNames, row: Row, step: float) -> str:
    """How the effect changes when the variable rises by `step`: "0.52 larger"."""
    size = wording.amount(record, step * abs(row["slope"]), step * row["slope_se"])
    direction = names.higher if row["slope"] > 0 else names.lower
    return f"{size} {direction}"


def means_table(record: RunRecord, rows: Sequence[Row]) -> TextTable:
    """All rows in their order or, if there are too many, the strongest."""
    columns = shown_columns(record)
    shown = rows
    if len(rows) > _MAX_ROWS:
        shown = _strongest_first(record, rows)[:_MAX_ROWS]

    header = ["variable", "most", "least", columns.strength, "se", columns.p_value]
    lines = []
    for row in shown:
        se = row[f"{columns.strength}_se"]
        cells = [
            row_label(row),
            number(row[columns.most], row["diff_se"]),
            number(row[columns.least], row["diff_se"]),
            number(row[columns.strength], se),
            number(se, se),
            p_value(row[columns.p_value]),
        ]
        lines.append(cells)

    caption = truncation_note(len(shown), len(rows), "rows, the strongest,", "ca_moments")
    caption += "most and least are the groups' means, or a level's shares. "
    if record.variation_was_tested:
        caption += (
            "slope is how much larger the effect is per unit, or in that level. p_robust allows "
            "for noise and for testing many variables. The table ca_moments has the paper's tests."
        )
    return TextTable(header, lines, caption)


def _strongest_first(record: RunRecord, rows: Sequence[Row]) -> list[Row]:
    column = shown_columns(record).strength
    return sorted(rows, key=lambda row: abs(standardised(row, column) or 0), reverse=True)
