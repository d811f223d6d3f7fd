"""Does the effect differ between people?"""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.present import wording
from sfx_duck.present.blocks import Answer
from sfx_duck.present.numbers import is_finite, percent
from sfx_duck.results.answers.cases import Case, Pattern, firmest, named
from sfx_duck.results.answers.size import two_effects

_VERDICTS = {
    Pattern.CONFIRMED: "Yes",
    Pattern.LEAD: "Perhaps",
    Pattern.MODEL_ONLY: "Not confirmed",
    Pattern.UNCHECKED: "Not confirmed",
    Pattern.NOTHING: "No clear sign",
    Pattern.NOT_EXAMINED: "Not examined",
}
_REASONS = {
    Pattern.CONFIRMED: "The outcomes themselves show it.",
    Pattern.LEAD: "One check hints at it, but the main test does not bear that out.",
    Pattern.MODEL_ONLY: "The model suggests so, but the outcomes themselves do not show it. The "
    "pattern may come from the model's assumptions, or the data may be too few to prove it.",
    Pattern.UNCHECKED: "The model suggests so, but that could not be checked against the outcomes. "
    "The pattern may come from the model's assumptions.",
    Pattern.NOTHING: "The differences seen are no larger than chance would give.",
    Pattern.NOT_EXAMINED: "This analysis assumed one effect for all.",
}
_NOT_TESTED = "This run was stored before that was tested, so any differences in it could be noise."
_QUOTED_PERCENTILES = (0.1, 0.9)


def whether_it_differs(cases: Sequence[Case]) -> Answer:
    """The firmest verdict of any case, and to which cases it applies."""
    first, pattern = cases[0], firmest(cases)
    question = f"Does it differ between {wording.noun(first.record)}?"
    if not first.record.variation_was_tested:
        return Answer(question, _VERDICTS[pattern], _NOT_TESTED)

    sentences = [_REASONS[pattern]]
    if not first.name:
        sentences.append(_extent(first))
    elif pattern not in (Pattern.NOTHING, Pattern.NOT_EXAMINED):
        sentences += _where(cases, pattern)
    return Answer(question, _VERDICTS[pattern], " ".join(filter(None, sentences)))


def _extent(case: Case) -> str:
    """How large the differences are, or how large a difference could have been missed."""
    record = case.record
    limit = case.variation.get("real_sd_upper")
    if case.pattern is Pattern.NOTHING and is_finite(limit) and limit:
        size = wording.gap(record, limit, limit)
        return f"Real ones of about {size} either way could have been missed."

    curve = case.rows("spe", "spe")
    formula_shows_it = case.variation.get("verdict") == "confirmed"
    if not (formula_shows_it and case.population in case.claims.ranked and curve):
        return ""
    low, high = (min(curve, key=lambda row: abs(row["u"] - u)) for u in _QUOTED_PERCENTILES)
    if low["estimate"] == high["estimate"]:
        return ""
    top, bottom = two_effects(record, high["estimate"], low["estimate"], max(low["se"], high["se"]))
    whom = f"the middle {percent(high['u'] - low['u'])} of {wording.noun(record)}"
    return f"For {whom}, the model's estimates run from {bottom} to {top}."


def _where(cases: Sequence[Case], pattern: Pattern) -> list[str]:
    """Which of several cases have this pattern."""
    sentences = []
    between = [case for case in cases if case.between is pattern]
    if between:
        groups = f"the {len(between[0].claims.by_population):,} groups that were compared"
        comparisons = list(dict.fromkeys(str(case.record.comparison) for case in between))
        if between[0].record.comparison_count > 1:
            groups += f", for {wording.joined(comparisons)}"
        sentences.append(f"The average differs between {groups}.")

    within = [case for case in cases if case.pattern is pattern]
    others = [case for case in cases if case.pattern is not pattern]
    opening = "This answer also applies" if between else "This answer applies"
    preposition = "within" if cases[0].has_other_populations else "to"
    if within and others:
        sentences.append(
            f"{opening} {preposition} {named(within)}, but not {preposition} {named(others)}."
        )
    elif within:
        sentences.append(f"{opening} {preposition} each of the {len(cases):,}.")
    return sentences
