"""Read the held-out check: would targeting pay?

The ranking holds up if the slope of real on predicted effects is clearly above zero. Targeting
would pay if, besides, the effect at one end of the ranking clearly goes beyond the average.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from sfx_duck.present.claims import Claim, Claims
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

QUOTED_SHARE = 0.2  # sentences give the gain from treating this share of the ranking
_THE_REST = 0.8


class Payoff(Enum):
    """What the held-out check says of targeting."""

    PAYS = "the ranking holds up, and the gain is clear"
    UNSURE = "the ranking holds up, but the gain could be zero"
    LEAD = "the ranking beat chance, though the test of variation found nothing"
    NO_SIGN = "the ranking did no better than chance"
    NO_RANKING = "all held-out rows got the same effect"


@dataclass(frozen=True)
class Gain:
    """How far the effect at one end of the ranking goes beyond the average."""

    value: float
    se: float
    lower: float
    upper: float
    # Whether it is the end of the largest falls: if the user wants the outcome lower or, where
    # they have not said, if it falls on average.
    is_fall: bool


def payoff(findings: Findings, population: str) -> Payoff:
    """`findings` are those of one comparison."""
    claims, gain = Claims.of(findings), quoted_gain(findings, population)
    p_value = slope_row(findings, population)["p_value"]
    if p_value is None or gain is None:
        return Payoff.NO_RANKING
    if not claims.passes(p_value):
        return Payoff.NO_SIGN
    # A learner may find what the formula lacks, but the formula's own ranking has been tested.
    can_find_more = has_learner(findings.record) and not findings.record.scores_in_doubt
    if is_news(findings, population) and not can_find_more:
        return Payoff.LEAD
    return payoff_of_sound_ranking(findings, population)


def payoff_of_sound_ranking(findings: Findings, population: str) -> Payoff:
    """Given that the ranking holds up, whether its gain is clear."""
    gain = quoted_gain(findings, population)
    return Payoff.PAYS if gain is not None and gain.lower > 0 else Payoff.UNSURE


def is_news(findings: Findings, population: str) -> bool:
    """Whether a ranking that holds up would go against the verdict on variation."""
    return Claims.of(findings).within(population) in (Claim.NOTHING, Claim.UNCONFIRMED)


def quoted_gain(findings: Findings, population: str) -> Gain | None:
    """The gain in `QUOTED_SHARE` of the ranking. None if the ranking has no such end."""
    tiers = findings.rows_by_population("validation_groups")[population]
    is_fall = sum(tier["predicted"] or 0 for tier in tiers) < 0
    if findings.record.better is not None:
        is_fall = findings.record.better == "lower"
    by_share = {row["share"]: row for row in findings.rows_by_population("targeting")[population]}
    # What the top 80% has above the average, the bottom 20% has below it four times over.
    row = by_share[_THE_REST if is_fall else QUOTED_SHARE]
    scale = _THE_REST / QUOTED_SHARE if is_fall else 1
    if row["gain"] is None or row["se"] is None:
        return None
    value, se, lower, upper = (scale * row[name] for name in ("gain", "se", "lower", "upper"))
    return Gain(value, se, lower, upper, is_fall)


def slope_row(findings: Findings, population: str) -> Row:
    """The test of the slope of real on predicted effects."""
    tests = findings.rows_by_population("validation")[population]
    return next(row for row in tests if row["quantity"] == "slope")


def has_learner(record: RunRecord) -> bool:
    return record.of_analysis["learner"] is not None
