"""For whom is the effect large? Only what the outcomes show is named, never the model's guess."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.analyses.ca.means_words import confirmed_traits
from sfx_duck.analyses.segments.evidence import VariableRows
from sfx_duck.analyses.segments.words import segment_phrase
from sfx_duck.present import wording
from sfx_duck.present.blocks import Answer
from sfx_duck.present.numbers import typical_se
from sfx_duck.results.answers.cases import MAX_LISTED, Case, Pattern, firmest
from sfx_duck.results.answers.size import average_of, two_effects

_QUESTION = "For whom?"
_MAX_TRAITS = 2  # described in full, where there is one case
_MAX_OTHER_TRAITS = 3  # only named


def for_whom(cases: Sequence[Case]) -> Answer | None:
    """None if the result has no analysis that looks at traits."""
    first, pattern = cases[0], firmest(cases)
    if pattern is Pattern.NOT_EXAMINED or not first.analyses.keys() & {"segments", "ca"}:
        return None
    if pattern is Pattern.LEAD:
        case = next(case for case in cases if case.pattern is Pattern.LEAD)
        hint = _named(case, _by_segment(case, case.clear_variables[0]))
        return Answer(_QUESTION, "Only a hint", f"{hint} Test that on new data before you act.")
    if pattern is not Pattern.CONFIRMED:
        doubt = "" if pattern is Pattern.NOTHING else "Do not act on the model's ranking."
        return Answer(_QUESTION, "No group can be singled out", doubt)

    sentences = _between_populations(cases)
    for case in cases:
        if case.pattern is Pattern.CONFIRMED:
            sentences += _within(case)
    if not sentences:
        return Answer(_QUESTION, "", "The data do not show that clearly for any single trait.")
    return Answer(_QUESTION, "", " ".join(sentences[:MAX_LISTED]))


def _between_populations(cases: Sequence[Case]) -> list[str]:
    """For each comparison whose populations clearly differ, the two furthest apart."""
    by_comparison: dict[str | None, list[Case]] = {}
    for case in cases:
        if case.between is Pattern.CONFIRMED and case.average is not None:
            by_comparison.setdefault(case.record.comparison, []).append(case)
    sentences = []
    for populations in by_comparison.values():
        lowest, *_, highest = sorted(populations, key=lambda case: average_of(case).value)
        if average_of(highest).value < 0:
            sentence = f"The fall is largest for {lowest.name}, and smallest for {highest.name}."
        else:
            sentence = f"It is highest for {highest.name}, and lowest for {lowest.name}."
        sentences.append(sentence)
    return sentences


def _within(case: Case) -> list[str]:
    """Segments come first, since they give sizes. Traits add what segments were too noisy for."""
    described = {}
    for variable in case.clear_variables:
        described[variable.name] = _by_segment(case, variable)
    if "ca" in case.analyses:
        traits = confirmed_traits(case.analyses["ca"], case.rows("ca", "ca_moments"))
        for name, sentence in traits.items():
            described.setdefault(name, sentence)

    if case.name:
        return [_named(case, sentence) for sentence in list(described.values())[:1]]
    sentences = list(described.values())[:_MAX_TRAITS]
    others = list(described)[_MAX_TRAITS:]
    if others:
        sentences.append(f"It also differs by {wording.joined(others, _MAX_OTHER_TRAITS)}.")
    return sentences


def _by_segment(case: Case, variable: VariableRows) -> str:
    ends = variable.extremes()
    se = typical_se([ends.first["se"], ends.last["se"]])
    first, last = two_effects(case.record, ends.first["estimate"], ends.last["estimate"], se)
    subject = "The fall" if ends.are_falls else "It"
    return (
        f"{subject} is {ends.first_word} {segment_phrase(ends.first)} ({first}), and "
        f"{ends.last_word} {segment_phrase(ends.last)} ({last})."
    )


def _named(case: Case, sentence: str) -> str:
    if not case.name:
        return sentence
    return f"For {case.name}, {sentence[0].lower()}{sentence[1:]}"
