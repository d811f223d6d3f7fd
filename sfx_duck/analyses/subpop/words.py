"""The confidence sets in words: the summary of `subpop`, and its section of the report.

A group's confidence set is the estimated group, with every row that cannot be ruled out of it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.present import groups, wording
from sfx_duck.present.blocks import Block, Heading, Paragraph, TextTable, truncation_note
from sfx_duck.present.numbers import is_finite, number, typical_se
from sfx_duck.present.populations import describe_populations
from sfx_duck.present.report_pieces import GUIDE, Details, Piece, chart_pieces
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row, group_by
from sfx_duck.tables.run_record import RunRecord

_MAX_VARIABLES = 20
_STATISTICS = ("min", "q1", "median", "mean", "q3", "max")


def summary(findings: Findings) -> Iterator[Block]:
    """Who the two groups are, the sizes of their sets, and their summary statistics."""
    yield groups.groups_definition(findings)
    yield _sizes_table(findings)
    yield from _statistics_tables(findings)


def report_section(findings: Findings) -> Iterator[Piece]:
    """What the sets are, with their sizes and their chart, unless the groups may be noise."""
    record = findings.record
    noun = wording.noun(record)
    yield Heading(f"Which {noun} may be in each group", 2)
    if groups.groups_may_be_noise(findings):
        yield groups.NO_GROUPS
        yield Details(list(summary(findings)))
        return

    definition = groups.group_names(findings).definition(record.tail_share)
    yield Paragraph(
        f"{definition} Effects are estimated, so {noun} near the cut-off could belong on either "
        "side. A confidence set adds them to the group. If the model is right, it holds the whole "
        f"true group with about {wording.confidence(record)} confidence, so those outside it are "
        "unlikely to belong.",
        GUIDE,
    )
    yield _sizes_table(findings)
    charts = chart_pieces(findings)
    if charts:
        yield Paragraph(f"The chart places the {noun} in each set by two of their traits.", GUIDE)
        yield from charts
    yield Details(list(_statistics_tables(findings)))


def _sizes_table(findings: Findings) -> TextTable:
    counts = {
        f"{wording.unit(findings.record)}s": "units",
        f"in the {wording.confidence(findings.record)} confidence set": "set_units",
    }
    return groups.group_sizes_table(findings, counts)


def _statistics_tables(findings: Findings) -> Iterator[Block]:
    def describe(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        yield _statistics_table(findings.record, rows)

    return describe_populations(findings, "subpop_stats", describe)


def _statistics_table(record: RunRecord, rows: Sequence[Row]) -> TextTable:
    """One population's rows of subpop_stats: two lines for each variable."""
    variables = group_by(rows, "variable")
    shown = list(group_by(groups.printed_rows(record, rows), "variable"))[:_MAX_VARIABLES]
    lines = []
    for variable in shown:
        precision = _half_spread(variables[variable])
        for row in sorted(variables[variable], key=lambda row: groups.SIDES.index(row["affected"])):
            cells = [number(row[statistic], precision) for statistic in _STATISTICS]
            lines.append([variable, row["affected"], *cells])

    caption = truncation_note(len(shown), len(variables), "variables", "subpop_stats")
    caption += "Weighted statistics of the model's groups. The table units flags each row."
    return TextTable(["variable", "affected", *_STATISTICS], lines, caption, label_columns=2)


def _half_spread(variable_rows: Sequence[Row]) -> float | None:
    """What a variable's statistics are rounded by, so that its distance from zero does not count.

    It is half of the interquartile range or, where that is zero, of the whole range.
    """
    half_spreads = []
    for row in variable_rows:
        if is_finite(row["min"]) and is_finite(row["max"]):
            spread = (row["q3"] - row["q1"]) or (row["max"] - row["min"])
            half_spreads.append(spread / 2)
    return typical_se(half_spreads)
