"""The traits that go with the effect, and the sentences that say so."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sfx_duck.present import wording
from sfx_duck.present.numbers import number
from sfx_duck.present.sides import sides_of
from sfx_duck.present.variation import is_tested, varying
from sfx_duck.present.wording import SIDES, Row
from sfx_duck.tables.findings import Findings


def traits_among(findings: Findings, rows: Sequence[Row]) -> list[Row]:
    record = findings.record
    if record.traits is None:
        return [row for row in rows if row["variable"] not in (record.var, record.outcome)]
    return [row for row in rows if row["variable"] in record.traits]


def clear_rows(findings: Findings, rows: Sequence[Row]) -> list[Row]:
    """Rows of `ca_moments` that stand after allowing for noise and for all the others."""
    clear, alpha = varying(findings), findings.record.alpha
    tested = (row for row in rows if row["population"] in clear and row["p_robust"] is not None)
    return [row for row in tested if row["p_robust"] <= alpha]


def largest_first(findings: Findings, rows: Sequence[Row]) -> list[Row]:
    column = "slope" if is_tested(findings) else "diff"
    return sorted(rows, key=lambda row: -abs(wording.standardised(row, column) or 0))


def trait_sentences(findings: Findings, rows: Sequence[Row]) -> list[str]:
    clear = clear_rows(findings, traits_among(findings, wording.without_mirrors(rows)))
    return [_sentence(findings, row) for row in largest_first(findings, clear)]


def _sentence(findings: Findings, row: Row) -> str:
    sides, name = sides_of(findings), row["variable"]
    if row["level"] is None:
        step = 1 if 0.03 <= row["sd"] < 30 else 10 ** math.floor(math.log10(row["sd"]))
        where, verb, among = f"{name} is higher by {number(step)}", f"{name} averages", "among"
        most, least = (number(row[f"{side}_plain"], row["sd"] / 10) for side in SIDES)
    else:
        step, where = 1, f"{name} is {row['level']} than elsewhere"
        verb, among = "That is so for", "of"
        most, least = (f"{row[f'{side}_plain']:.0%}" for side in SIDES)
    size = wording.amount(findings.record, step * abs(row["slope"]), step * row["slope_se"])
    return (
        f"The effect is {size} {sides.higher if row['slope'] > 0 else sides.lower} where {where}. "
        f"{verb} {most} {among} {sides.those('most')}, and {least} {among} {sides.those('least')}."
    )
