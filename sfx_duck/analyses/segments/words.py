"""`segments` in words: the summary, and its section of the report.

The largest of many noisy estimates is always large. So sentences name only the variables whose
segments clearly differ.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.segments.evidence import (
    VariableRows,
    by_evidence,
    clearly_differing,
    has_scores,
)
from sfx_duck.errors import counted
from sfx_duck.present import wording
from sfx_duck.present.averages import has_relative_change
from sfx_duck.present.blocks import Block, Heading, Paragraph, TextTable, truncation_note
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.numbers import ABSENT, number, p_equals, share, typical_se
from sfx_duck.present.populations import describe_populations
from sfx_duck.present.report_pieces import GUIDE, Details, Piece, chart_pieces
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

_MAX_SENTENCES = 4  # variables of one population that are put into words
_MAX_SUMMARY_ROWS, _MAX_REPORT_ROWS = 24, 200
_ALL_THIN = "No segment has enough rows to be shown."
_TESTS_DIFFER = (
    "The opening verdict tests all of the formula's terms at once, and can miss a difference that "
    "lies in one variable."
)


def summary(findings: Findings) -> Iterator[Block]:
    """For each population, the variables whose segments clearly differ, and those segments."""
    clear = clearly_differing(findings)

    def describe(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        yield from _verdict(findings, population)
        variables = _in_population(clear, population)
        if variables:
            yield _segments_table(findings, variables, _MAX_SUMMARY_ROWS)

    yield from describe_populations(findings, "segments", describe)
    yield Paragraph(
        f"{_source(findings)} {_propensity(findings)}The table segments has every variable."
    )


def report_section(findings: Findings) -> Iterator[Piece]:
    """The verdicts, the chart, and the numbers of all variables."""
    variables = by_evidence(findings)

    def describe(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        return _verdict(findings, population)

    def tabulate(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        yield _segments_table(findings, _in_population(variables, population), _MAX_REPORT_ROWS)

    yield Heading("By what does the effect differ?", 2)
    if not variables:
        yield Paragraph(_ALL_THIN)
        return
    yield from describe_populations(findings, "segments", describe)
    yield Paragraph(
        f"Each variable was cut into segments: its levels, or ranges. {_source(findings)}", GUIDE
    )
    yield from chart_pieces(findings)
    tables = describe_populations(findings, "segments", tabulate)
    yield Details([*tables, Paragraph(_propensity(findings), "aside")])


def _in_population(variables: Sequence[VariableRows], population: str) -> list[VariableRows]:
    return [variable for variable in variables if variable.population == population]


def _source(findings: Findings) -> str:
    if not has_scores(findings):
        return "The estimates are the model's predictions, so they take the formula as true."
    return (
        "The estimates come from each segment's own outcomes, so they can show what the formula "
        "lacks."
    )


def _propensity(findings: Findings) -> str:
    if not has_scores(findings):
        return ""
    return f"Propensity: {findings.record.of_analysis['propensity']}. "


def _verdict(findings: Findings, population: str) -> Iterator[Block]:
    clear = _in_population(clearly_differing(findings), population)
    if not clear:
        yield Paragraph(_no_pattern(findings, _in_population(by_evidence(findings), population)))
        return
    for variable in clear[:_MAX_SENTENCES]:
        yield Paragraph(_pattern(findings, variable))
    if len(clear) > _MAX_SENTENCES:
        others = [variable.name for variable in clear[_MAX_SENTENCES:]]
        yield Paragraph(f"It also differs by {wording.joined(others)}.")
    against_model = _against_model(findings, clear)
    if against_model:
        yield Paragraph(against_model)


def _no_pattern(findings: Findings, variables: Sequence[VariableRows]) -> str:
    """`variables` are in the order of evidence."""
    first = variables[0]
    if first.p_equal is None:
        if not has_scores(findings) and len(first.sound_rows) > 1:
            return "The model gives all segments the same effect."
        return "No variable has two segments with enough rows to compare."

    tested = {variable.name for variable in variables if variable.p_equal is not None}
    which = "the one variable" if len(tested) == 1 else f"any of the {len(tested):,} variables"
    test = p_equals(first.p_equal, findings.record.draws)
    if first.p_equal <= findings.record.alpha:
        many = "comparisons" if findings.record.comparison_count > 1 else "populations"
        test += f", which chance can give among this many {many}"
    sentence = f"There is no clear sign that the effect differs by {which} tested ({test})."
    if Claims.of(findings).within(first.population) is Claim.FINDING:
        sentence += " It may still vary in ways that segments are too coarse or too noisy to show."
    return sentence


def _pattern(findings: Findings, variable: VariableRows) -> str:
    record = findings.record
    assert variable.p_equal is not None
    ends = variable.extremes()
    first, last = _segment(record, ends.first), _segment(record, ends.last)
    subject = "The fall" if ends.are_falls else "It"
    test = p_equals(variable.p_equal, record.draws)
    opening = "The effect" if has_scores(findings) else "In this model, the effect"
    if record.scores_in_doubt:
        opening = "By estimates that are in doubt, the effect"
    return (
        f"{opening}{wording.among(record, variable.population)} differs by {variable.name} "
        f"({test}). {subject} is {ends.first_word} {first}, and {ends.last_word} {last}."
    )


def _segment(record: RunRecord, row: Row) -> str:
    """Such as "at age 45 to 54 (3.3 percentage points: from 6.4% to 9.7%, a rise of 52%)"."""
    size = wording.amount(record, row["estimate"], row["se"])
    if has_relative_change(record, row):
        before = wording.level(record, row["baseline"], row["se"])
        after = wording.level(record, row["baseline"] + row["estimate"], row["se"])
        direction = "rise" if row["relative"] >= 0 else "fall"
        lift = f"a {direction} of {_percentage(row)}"
        size += f": from {before} to {after}, {lift}" if record.compare else f": {lift}"
    return f"{segment_phrase(row)} ({size})"


def segment_phrase(row: Row) -> str:
    """Such as "at age 45 to 54", or "where region is north"."""
    level = wording.shortened(row["level"])
    if row["mean_value"] is None or row["from_value"] == row["to_value"]:
        return f"where {row['variable']} is {level}"
    return f"at {row['variable']} {level}"


def _percentage(row: Row) -> str:
    """The size of the relative change, rounded by the width of its interval."""
    width = row["relative_upper"] - row["relative_lower"]
    return f"{number(100 * abs(row['relative']), 100 * width)}%"


def _against_model(findings: Findings, clear: Sequence[VariableRows]) -> str | None:
    """Reconcile these findings with the opening sentences, which go by the formula's terms."""
    if findings.record.scores_in_doubt:
        return "That is no finding: both models behind these estimates misfit, as the warning says."
    population = clear[0].population
    claim = Claims.of(findings).within(population)
    if not has_scores(findings):
        return _TESTS_DIFFER if claim is Claim.NOTHING else None

    is_constant = not any(row["sd"] for row in findings.rows_by_population("variation")[population])
    missed = [variable.name for variable in clear if is_constant or variable.is_missed_by_model]
    if not missed:
        return None if claim is Claim.FINDING else _TESTS_DIFFER
    finding = f"The formula misses the pattern in {wording.joined(missed)}"
    if claim is not Claim.FINDING:
        finding += ", and so does the opening verdict, which looks only where the formula does"
    return (
        f"{finding}. Rely on these estimates. For the model to follow them, add interactions, with "
        "bs() around a number."
    )


def _segments_table(findings: Findings, variables: Sequence[VariableRows], most: int) -> TextTable:
    record = findings.record
    rows: list[Row] = []
    for variable in variables:
        rows += variable.rows
    se = typical_se(row["se"] for row in rows)

    has_changes = any(has_relative_change(record, row) for row in rows)

    lines = []
    for row in rows[:most]:
        cells = {"variable": row["variable"], "segment": row["level"], "share": share(row["share"])}
        if has_scores(findings):
            cells["model"] = wording.bare_amount(record, row["predicted"], se)
        cells["effect"] = wording.bare_amount(record, row["estimate"], se)
        ends = wording.bare_interval(record, row["lower"], row["upper"], se)
        cells[f"{wording.confidence(record)} interval"] = ABSENT if row["se"] is None else ends
        if has_changes:
            baseline, relative = row["baseline"], row["relative"]
            cells["baseline"] = ABSENT if baseline is None else wording.level(record, baseline, se)
            cells["change"] = ABSENT if relative is None else f"{relative:z.1%}"
        lines.append(cells)

    caption = truncation_note(len(lines), len(rows), "segments", "segments")
    caption += wording.unit_note(record)
    tested = len({row["variable"] for row in findings.rows("segments")})
    caption += "A variable's intervals hold all at once"
    caption += f", and p allows for {counted(tested, 'variable')}." if tested > 1 else "."
    return TextTable(list(lines[0]), [list(cells.values()) for cells in lines], caption, 2)
