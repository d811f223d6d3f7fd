"""One population's rows of the table ca_dist, as sentences and as a table.

For each variable, the table has a distribution function (CDF) of the most affected and one of the
least affected, on the same grid of values. They are compared where they are furthest apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.analyses.ca.tables import PAPERS_CDF_BAND
from sfx_duck.present.bands import band_to_show
from sfx_duck.present.blocks import TextTable, truncation_note
from sfx_duck.present.groups import group_names, is_trait, printed_rows
from sfx_duck.present.numbers import number, share
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row, group_by
from sfx_duck.tables.run_record import RunRecord

_MAX_VARIABLES = 40


@dataclass(frozen=True)
class _WidestGap:
    """Where one variable's two CDFs are furthest apart."""

    variable: str
    value: float
    most_cdf: float
    least_cdf: float
    is_clear: bool  # whether their bands fail to overlap, at this value or at any other


def cdf_sentences(findings: Findings, rows: Sequence[Row]) -> list[str]:
    """A sentence on each trait whose two CDFs clearly differ, the widest gap first."""
    names = group_names(findings)
    sentences = []
    for gap in _gaps_widest_first(rows):
        if gap.is_clear and is_trait(findings.record, gap.variable):
            sentences.append(
                f"{gap.variable} is {number(gap.value)} or less for {share(gap.most_cdf)} of "
                f"{names.those('most')}, and for {share(gap.least_cdf)} of {names.those('least')}."
            )
    return sentences


def traits_by_gap(record: RunRecord, rows: Sequence[Row]) -> list[str]:
    """The names of the traits, led by the one whose two CDFs are furthest apart."""
    return [gap.variable for gap in _gaps_widest_first(rows) if is_trait(record, gap.variable)]


def cdfs_table(record: RunRecord, rows: Sequence[Row]) -> TextTable:
    """For each variable, the groups' medians and the widest gap between their CDFs."""
    header = [
        "variable",
        "most: median",
        "least: median",
        "widest gap at",
        "most: CDF",
        "least: CDF",
        "bands apart",
    ]
    variables = group_by(rows, "variable")
    lines = []
    for variable in list(group_by(printed_rows(record, rows), "variable"))[:_MAX_VARIABLES]:
        cdfs = group_by(variables[variable], "affected")
        gap = _widest_gap(variables[variable])
        cells = [
            variable,
            number(_median(cdfs["most"])),
            number(_median(cdfs["least"])),
            number(gap.value),
            share(gap.most_cdf),
            share(gap.least_cdf),
            "yes" if gap.is_clear else "no",
        ]
        lines.append(cells)

    caption = truncation_note(len(lines), len(variables), "variables", "ca_dist")
    caption += "Read off the grid of the distribution functions (CDFs) of the model's groups."
    return TextTable(header, lines, caption)


def _median(cdf: Sequence[Row]) -> float | None:
    """The first value of the grid at which the CDF reaches a half."""
    for row in cdf:
        if row["cdf"] >= 0.5:
            return row["value"]
    return None


def _gaps_widest_first(rows: Sequence[Row]) -> list[_WidestGap]:
    gaps = [_widest_gap(variable_rows) for variable_rows in group_by(rows, "variable").values()]
    return sorted(gaps, key=lambda gap: abs(gap.most_cdf - gap.least_cdf), reverse=True)


def _widest_gap(variable_rows: Sequence[Row]) -> _WidestGap:
    band = band_to_show(variable_rows[0], PAPERS_CDF_BAND)
    cdfs = group_by(variable_rows, "affected")
    distances = []
    is_clear = False
    for most, least in zip(cdfs["most"], cdfs["least"], strict=True):
        distances.append(abs(most["cdf"] - least["cdf"]))
        if most[band.lower] > least[band.upper] or least[band.lower] > most[band.upper]:
            is_clear = True

    widest = distances.index(max(distances))
    most, least = cdfs["most"][widest], cdfs["least"][widest]
    return _WidestGap(most["variable"], most["value"], most["cdf"], least["cdf"], is_clear)
