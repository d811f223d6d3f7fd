"""The held-out check in words: the summary, and the report's headline and section.

A ranking is fitted on half of the data and tested on the other half. It holds up if the slope of
real on predicted effects is clearly above zero. Targeting would pay if, besides, the top of the
ranking clearly has more than the average effect. Where this check and the verdict on variation
disagree, the words say how they fit together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.errors import counted
from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Heading, Paragraph, TextTable
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.numbers import number, p_equals, percent, typical_se
from sfx_duck.present.populations import describe_populations
from sfx_duck.present.report_pieces import Details, Piece, chart_pieces
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

_QUOTED_SHARE = 0.2  # the verdict gives the gain from treating this top share of the ranking


def summary(findings: Findings, with_verdicts: bool = True) -> Iterator[Block]:
    """For each population, whether targeting would pay, and the real effect in each tier."""

    def describe(population: str, tiers: Sequence[Row]) -> Iterator[Block]:
        if with_verdicts:
            yield Paragraph(_verdict(findings, population))
        yield _tiers_table(findings.record, tiers, _slope_row(findings, population))

    yield from describe_populations(findings, "validation_groups", describe)
    settings = findings.record.of_analysis
    yield Paragraph(
        f"Medians over {counted(settings['splits'], 'split')} into halves. "
        f"Propensity: {settings['propensity']}."
    )


def headline(findings: Findings) -> str:
    """The verdict on the first population."""
    first_population = findings.rows("validation")[0]["population"]
    return _verdict(findings, first_population)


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
        "gain for each person treated."
    )
    yield from chart_pieces(findings)
    yield Details(list(summary(findings, with_verdicts=False)))


def _verdict(findings: Findings, population: str) -> str:
    """Whether the ranking holds up in this population, and whether targeting would pay."""
    record = findings.record
    p_value = _slope_row(findings, population)["p_value"]
    targeting = findings.rows_by_population("targeting")[population]
    top = next(row for row in targeting if row["share"] == _QUOTED_SHARE)
    ranking = f"the {_ranked_by(record)}'s ranking{wording.among(record, population)}"
    if p_value is None or top["gain"] is None:
        return f"Nothing can be said of {ranking}: it gives the held-out rows the same effect."

    gain_range = wording.span(record, top["lower"], top["upper"], top["se"])
    claim = Claims.of(findings).within(population)
    if p_value > record.alpha:
        opening = "Though the effect differs, there" if claim is Claim.FINDING else "There"
        return (
            f"{opening} is no clear sign that targeting would pay: on outcomes that it had not "
            f"seen, {ranking} did no better than chance would explain ({p_equals(p_value)}). "
            f"Its top {percent(top['share'])} could differ from the average effect by {gain_range}."
        )

    # A learner may find what the formula lacks, but the formula's own ranking has been tested.
    is_news = claim in (Claim.NOTHING, Claim.UNCONFIRMED)
    result = "holds up"
    if is_news and not _has_learner(record):
        result = "did better than chance"
        payoff = "The test of variation does not bear that out, so it is only a lead"
    elif top["lower"] > 0:
        payoff = "So targeting would pay"
    else:
        payoff = "The gain from targeting is unsure"
    gain = wording.amount(record, abs(top["gain"]), top["se"])
    direction = "above" if top["gain"] >= 0 else "below"
    sentences = [
        f"On outcomes that it had not seen, {ranking} {result} ({p_equals(p_value)}).",
        f"{payoff}: in its top {percent(top['share'])}, the effect is {gain} {direction} the "
        f"average ({wording.confidence(record)} interval {gain_range}).",
    ]
    if is_news and _has_learner(record):
        sentences.append("The learner finds a pattern that the formula misses.")
    if _average_is_negative(findings, population):
        baseline, treated = record.compared_values
        sentences.append(
            "The average effect is negative, so that top is where the outcome falls least. "
            f"To rank by the fall, compare {treated} to {baseline} instead."
        )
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


def _slope_row(findings: Findings, population: str) -> Row:
    """The test of the slope of real on predicted effects."""
    tests = findings.rows_by_population("validation")[population]
    return next(row for row in tests if row["quantity"] == "slope")


def _average_is_negative(findings: Findings, population: str) -> bool:
    tiers = findings.rows_by_population("validation_groups")[population]
    return sum(tier["predicted"] or 0 for tier in tiers) < 0


def _has_learner(record: RunRecord) -> bool:
    return record.of_analysis["learner"] is not None


def _ranked_by(record: RunRecord) -> str:
    return "learner" if _has_learner(record) else "model"
