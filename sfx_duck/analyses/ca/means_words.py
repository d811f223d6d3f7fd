"""One population's rows of the table ca_moments, as sentences and as a table."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sfx_duck.analyses.ca.mean_rows import (
    row_label,
    shown_columns,
    standardised,
    without_redundant_levels,
)
from sfx_duck.analyses.ca.missed_traits import missed_traits
from sfx_duck.present import wording
from sfx_duck.present.blocks import TextTable, truncation_note
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.groups import GroupNames, group_names, is_trait, printed_rows
from sfx_duck.present.numbers import number, p_value
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

_MAX_ROWS = 40


def mean_sentences(findings: Findings, rows: Sequence[Row]) -> dict[Claim, list[str]]:
    """For each claim that can be made of some trait, a description of each, the strongest first."""
    record, claims, names = findings.record, Claims.of(findings), group_names(findings)
    missed = missed_traits(findings)  # they have sentences of their own
    sentences: dict[Claim, list[str]] = {}
    for row in _strongest_first(record, without_redundant_levels(rows)):
        claim, variable = claims.trait(row), row["variable"]
        if claim is Claim.NOTHING or not is_trait(record, variable) or variable in missed:
            continue
        subject = "The effect" if claim is Claim.FINDING else "The model's effect"
        text = f"{subject} is {_slope_words(record, names, row)}."
        if row["population"] in claims.ranked:
            text += f" {_groups_sentence(names, row)}"
        sentences.setdefault(claim, []).append(text)
    return sentences


def confirmed_traits(findings: Findings, rows: Sequence[Row]) -> dict[str, str]:
    """By name, the strongest first: "It is larger where age is higher." Each is confirmed."""
    record, claims, names = findings.record, Claims.of(findings), group_names(findings)
    sentences: dict[str, str] = {}
    for row in _strongest_first(record, without_redundant_levels(rows)):
        variable = row["variable"]
        if claims.trait(row) is Claim.FINDING and is_trait(record, variable):
            value = "higher" if row["level"] is None else row["level"]
            opening = names.opening(is_higher=row["slope"] > 0)
            sentences.setdefault(variable, f"{opening} where {variable} is {value}.")
    return sentences


def _slope_words(record: RunRecord, names: GroupNames, row: Row) -> str:
    """As "0.52 larger where age is higher by 1"."""
    variable = row["variable"]
    if row["level"] is not None:
        change = _change_per_step(record, names, row, step=1)
        return f"{change} where {variable} is {row['level']} than elsewhere"
    step = _round_step(row["sd"])
    change = _change_per_step(record, names, row, step)
    return f"{change} where {variable} is higher by {number(step)}"


def _groups_sentence(names: GroupNames, row: Row) -> str:
    """The variable's mean, or the level's share, in both groups."""
    most, least = row["most_plain"], row["least_plain"]
    if row["level"] is not None:
        return (
            f"{row['variable']} is {row['level']} for {most:.0%} of {names.those('most')}, and "
            f"for {least:.0%} of {names.those('least')}."
        )
    precision = row["sd"] / 10
    return (
        f"{row['variable']} averages {number(most, precision)} among {names.those('most')}, and "
        f"{number(least, precision)} among {names.those('least')}."
    )


def _round_step(sd: float) -> float:
    """A step in a variable that is easy to picture: one, or else a power of ten near its spread."""
    if 0.03 <= sd < 30:
        return 1
    return 10 ** math.floor(math.log10(sd))


def _change_per_step(record: RunRecord, names: GroupNames, row: Row, step: float) -> str:
    """How the effect changes when the variable rises by `step`: "0.52 larger"."""
    size = wording.gap(record, step * abs(row["slope"]), step * row["slope_se"])
    direction = names.higher if row["slope"] > 0 else names.lower
    return f"{size} {direction}"


def means_table(record: RunRecord, rows: Sequence[Row]) -> TextTable:
    """The rows worth printing, in their order or, if there are too many, the strongest."""
    columns = shown_columns(record)
    shown = printed_rows(record, without_redundant_levels(rows))
    noun = "rows"
    if len(shown) > _MAX_ROWS:
        shown, noun = _strongest_first(record, shown)[:_MAX_ROWS], "rows, the strongest,"
    tests = [columns.p_value]
    if any(row.get("p_outcomes") is not None for row in shown):
        tests.append("p_outcomes")

    header = ["variable", columns.most, columns.least, columns.strength, "se", *tests]
    lines = []
    for row in shown:
        cells = [
            row_label(row),
            number(row[columns.most], row["diff_se"]),
            number(row[columns.least], row["diff_se"]),
            *_strength_cells(record, row),
        ]
        lines.append(cells + [p_value(row[test], record.draws) for test in tests])

    caption = truncation_note(len(shown), len(rows), noun, "ca_moments")
    caption += f"{columns.most} and {columns.least} are the groups' means, or a level's shares. "
    if record.variation_was_tested:
        caption += (
            "slope is how much larger the model's effect is per unit, or in that level. "
            f"{wording.unit_note(record, 'Slopes')}p_robust takes the formula as true, and allows "
            "for noise and for testing many variables. "
        )
        if "p_outcomes" in tests:
            caption += "p_outcomes asks the outcomes of the whole sample instead. "
        caption += f"The table ca_moments also has the tests of {wording.PAPER}."
    return TextTable(header, lines, caption)


def _strength_cells(record: RunRecord, row: Row) -> list[str]:
    """A slope and its error, in the effect's unit; or a difference, in the variable's."""
    if record.variation_was_tested:
        se = row["slope_se"]
        return [wording.bare_amount(record, row["slope"], se), wording.bare_amount(record, se, se)]
    return [number(row["diff"], row["diff_se"]), number(row["diff_se"], row["diff_se"])]


def _strongest_first(record: RunRecord, rows: Sequence[Row]) -> list[Row]:
    column = shown_columns(record).strength
    return sorted(rows, key=lambda row: abs(standardised(row, column) or 0), reverse=True)
