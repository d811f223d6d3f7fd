"""The held-out check in words: the summary, and its section of the report.

A ranking is fitted on half of the data and tested on the other half. payoff.py reads the result.
Where this check and the verdict on variation disagree, the words say how they fit together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.validate.payoff import (
    QUOTED_SHARE,
    Payoff,
    has_learner,
    is_news,
    payoff,
    quoted_gain,
    slope_row,
)
from sfx_duck.errors import counted
from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Heading, Paragraph, TextTable
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.numbers import number, p_equals, percent, typical_se
from sfx_duck.present.populations import describe_populations
from sfx_duck.present.report_pieces import GUIDE, Details, Piece, chart_pieces
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

_CONCLUSIONS = {
    Payoff.PAYS: "So targeting would pay",
    Payoff.UNSURE: "The gain from targeting is unsure",
    Payoff.LEAD: "The test of variation does not bear that out, so by itself it is only a lead",
}


def summary(findings: Findings, with_verdicts: bool = True) -> Iterator[Block]:
    """For each population, whether targeting would pay, and the real effect in each tier."""

    def describe(population: str, tiers: Sequence[Row]) -> Iterator[Block]:
        if with_verdicts:
            yield Paragraph(_verdict(findings, population))
        yield _tiers_table(findings.record, tiers, slope_row(findings, population))

    yield from describe_populations(findings, "validation_groups", describe)
    settings = findings.record.of_analysis
    yield Paragraph(
        f"Medians over {counted(settings['splits'], 'split')} into halves. "
        f"Propensity: {settings['propensity']}."
    )


def report_section(findings: Findings) -> Iterator[Piece]:
    """The verdicts, how they were reached, and both charts."""

    def describe(population: str, rows: Sequence[Row]) -> Iterator[Block]:
        yield Paragraph(_verdict(findings, population))

    yield Heading("Would targeting pay?", 2)
    yield from describe_populations(findings, "validation", describe)
    yield Paragraph(
        f"To find out, the {_ranked_by(findings.record)} was fitted on half of the data and ranked "
        "the other half, whose real effects were then measured. If the ranking is good, they rise "
        "from left to right in the first chart. The second shows what treating only the top would "
        "add to the average effect.",
        GUIDE,
    )
    yield from chart_pieces(findings)
    yield Details(list(summary(findings, with_verdicts=False)))


def _verdict(findings: Findings, population: str) -> str:
    """Whether the ranking holds up in this population, and whether targeting would pay."""
    record, found = findings.record, payoff(findings, population)
    ranking = f"the {_ranked_by(record)}'s ranking{wording.among(record, population)}"
    gain = quoted_gain(findings, population)
    if found is Payoff.NO_RANKING or gain is None:
        return f"Nothing can be said of {ranking}: it gives the held-out rows the same effect."

    test = p_equals(slope_row(findings, population)["p_value"])
    gain_range = wording.span(record, gain.lower, gain.upper, gain.se)
    share = percent(QUOTED_SHARE)
    if gain.is_fall:
        end, subject = f"the {share} with the largest predicted fall", "the fall"
    else:
        end, subject = f"its top {share}", "the effect"
    if found is Payoff.NO_SIGN:
        differs = Claims.of(findings).within(population) is Claim.FINDING
        opening = "Though the effect differs, there" if differs else "There"
        among_arms = " among several comparisons" if record.comparison_count > 1 else ""
        return (
            f"{opening} is no clear sign that targeting would pay: on outcomes that it had not "
            f"seen, {ranking} did no better than chance would explain{among_arms} ({test}). "
            f"In {end}, {subject} could differ from the average by {gain_range}."
        )

    result = "did better than chance" if found is Payoff.LEAD else "holds up"
    size = wording.gap(record, abs(gain.value), gain.se)
    direction = "above" if gain.value >= 0 else "below"
    sentences = [
        f"On outcomes that it had not seen, {ranking} {result} ({test}).",
        f"{_CONCLUSIONS[found]}: in {end}, {subject} is {size} {direction} the average "
        f"({wording.confidence(record)} interval {gain_range}).",
    ]
    if is_news(findings, population) and found is not Payoff.LEAD:
        sentences.append("The learner finds a pattern that the formula misses.")
    return " ".join(sentences)


def _tiers_table(record: RunRecord, tiers: Sequence[Row], slope: Row) -> TextTable:
    se = typical_se(tier["se"] for tier in tiers)
    header = ["tier", "predicted", "real", "se", f"{wording.confidence(record)} interval"]
    lines = []
    for tier in tiers:
        cells = [
            str(tier["tier"]),
            wording.bare_amount(record, tier["predicted"], se),
            wording.bare_amount(record, tier["estimate"], se),
            wording.bare_amount(record, tier["se"], se),
            wording.bare_interval(record, tier["lower"], tier["upper"], se),
        ]
        lines.append(cells)
    caption = wording.unit_note(record) + (
        f"Tier {len(tiers)} has the most positive predicted effects. The slope of "
        f"real on predicted effects is {number(slope['estimate'], slope['se'])} "
        f"(se {number(slope['se'], slope['se'])}): 0 would be noise, and 1 exactly right."
    )
    return TextTable(header, lines, caption)


def _ranked_by(record: RunRecord) -> str:
    return "learner" if has_learner(record) else "model"
