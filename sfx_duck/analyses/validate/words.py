"""Summaries of the held-out check."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.errors import counted
from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Paragraph, TextTable
from sfx_duck.present.groups import each_population
from sfx_duck.present.numbers import number, p_equals, percent, typical
from sfx_duck.present.variation import varying
from sfx_duck.present.wording import Row
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_QUOTED_SHARE = 0.2


def ranker(record: RunRecord) -> str:
    return "model" if record.of_analysis["learner"] is None else "learner"


def verdicts(findings: Findings) -> dict[str, str]:
    """By population: whether targeting would pay."""
    tests, gains = (wording.by_population(findings, n) for n in ("validation", "targeting"))
    return {
        name: _verdict(findings, slope, next(r for r in gains[name] if r["share"] == _QUOTED_SHARE))
        for name, (slope, _) in tests.items()
    }


def _verdict(findings: Findings, slope: Row, gain: Row) -> str:
    record, top = findings.record, percent(gain["share"])
    subject = f"the {ranker(record)}'s ranking{wording.among(record, slope['population'])}"
    if slope["p_value"] is None or gain["gain"] is None:
        return f"Nothing can be said of {subject}: it gives the held-out rows the same effect."
    ends = wording.span(record, gain["lower"], gain["upper"], gain["se"])
    interval = f"{wording.confidence(record)} interval {ends}"
    if slope["p_value"] > record.alpha:
        return (
            f"There is no clear sign that targeting would pay: on outcomes that it had not seen, "
            f"{subject} did no better than chance would explain ({p_equals(slope['p_value'])}). "
            f"Its top {top} could differ from the average effect by {ends}."
        )
    is_news = record.of_analysis["learner"] is not None and slope["population"] not in varying(
        findings
    )
    outcome = "So targeting would pay" if gain["lower"] > 0 else "The gain from targeting is unsure"
    return (
        f"On outcomes that it had not seen, {subject} holds up ({p_equals(slope['p_value'])}). "
        f"{outcome}: in its top {top}, the effect is "
        f"{wording.amount(record, abs(gain['gain']), gain['se'])} "
        f"{'above' if gain['gain'] >= 0 else 'below'} the average ({interval})."
        + " The learner finds a pattern that the formula misses." * is_news
        + _of_negative_effects(findings, slope["population"])
    )


def _of_negative_effects(findings: Findings, population: str) -> str:
    tiers = wording.by_population(findings, "validation_groups")[population]
    if sum(row["predicted"] or 0 for row in tiers) >= 0:
        return ""
    low, high = findings.record.compare or ()
    return (
        " The average effect is negative, so that top is where the outcome falls least. "
        f"To rank by the fall, compare {high} to {low} instead."
    )


def validation_blocks(findings: Findings, with_verdicts: bool = True) -> Iterator[Block]:
    record, said = findings.record, verdicts(findings)
    tests = wording.by_population(findings, "validation")

    def blocks(tiers: Sequence[Row]) -> Iterator[Block]:
        name, se = tiers[0]["population"], typical(row["se"] for row in tiers)
        slope = tests[name][0]
        yield from [Paragraph(said[name])] * with_verdicts
        yield TextTable(
            ["tier", "predicted", "real", "se", f"{wording.confidence(record)} interval"],
            [
                [
                    str(row["tier"]),
                    *(number(row[column], se) for column in ("predicted", "estimate", "se")),
                    f"[{number(row['lower'], se)}, {number(row['upper'], se)}]",
                ]
                for row in tiers
            ],
            f"Tier {len(tiers)} has the most positive predicted effects. The slope of "
            f"real on predicted effects is {number(slope['estimate'], slope['se'])} "
            f"(se {number(slope['se'], slope['se'])}): 0 would be noise, and 1 exactly right.",
        )

    yield from each_population(findings, "validation_groups", blocks)
    yield Paragraph(
        f"Medians over {counted(record.of_analysis['splits'], 'split')} into halves. "
        f"Propensity: {record.of_analysis['propensity']}."
    )
