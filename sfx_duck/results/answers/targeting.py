"""Would targeting pay? Only the held-out check can say."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.analyses.validate.payoff import QUOTED_SHARE, Payoff, quoted_gain
from sfx_duck.present import wording
from sfx_duck.present.blocks import Answer
from sfx_duck.present.numbers import percent
from sfx_duck.results.answers.cases import Case, Pattern, named

_QUESTION = "Would targeting pay?"
_VERDICTS = {
    Payoff.PAYS: "Yes",
    Payoff.UNSURE: "Perhaps",
    Payoff.LEAD: "Not confirmed",
    Payoff.NO_SIGN: "No clear sign",
    Payoff.NO_RANKING: "Not checked",
}
_REASONS = {
    Payoff.UNSURE: "On data that the model had not seen, its ranking held up, but the gain from "
    "using it could be zero.",
    Payoff.LEAD: "The model's ranking beat chance on data that it had not seen, but the main test "
    "does not bear that out.",
    Payoff.NO_SIGN: "On data that the model had not seen, its ranking did no better than chance.",
    Payoff.NO_RANKING: "The model ranks none above the others.",
}


def best_payoff(cases: Sequence[Case]) -> Payoff | None:
    """The most favourable of the cases' payoffs. None without a held-out check."""
    found = {case.payoff for case in cases}
    return next((payoff for payoff in Payoff if payoff in found), None)


def whether_to_target(cases: Sequence[Case]) -> Answer | None:
    """Without a held-out check, a study says so, and any other result leaves the question out."""
    payoff = best_payoff(cases)
    if payoff is None:
        return (
            Answer(_QUESTION, "Not checked", _why_not(cases[0])) if cases[0].record.study else None
        )

    agreeing = [case for case in cases if case.payoff is payoff]
    others = [case for case in cases if case.payoff is not payoff]
    sentences = [_gain(agreeing[0]) if payoff is Payoff.PAYS else _REASONS[payoff]]
    if payoff is Payoff.NO_SIGN and any(map(_model_misses_pattern, agreeing)):
        sentences.append("It misses the pattern above, so a better model might.")
    if others:
        sentences.append(f"This applies to {named(agreeing)}, but not to {named(others)}.")
    elif len(agreeing) > 1 and payoff is Payoff.PAYS:
        sentences.append(f"It pays for {named(agreeing[1:])} too.")
    return Answer(_QUESTION, _VERDICTS[payoff], " ".join(sentences))


def _gain(case: Case) -> str:
    record = case.record
    gain = quoted_gain(case.analyses["validate"], case.population)
    assert gain is not None
    where = f" for {case.name}" if case.name else ""
    ends = [wording.bare_gap(record, end, gain.se) for end in (gain.lower, gain.upper)]
    return (
        f"On data that the model had not seen, the {'fall' if gain.is_fall else 'effect'}{where} "
        f"among the {percent(QUOTED_SHARE)} of {wording.noun(record)} that it picked was "
        f"{wording.gap(record, gain.value, gain.se)} larger than the average "
        f"({wording.confidence(record)} interval {' to '.join(ends)})."
    )


def _model_misses_pattern(case: Case) -> bool:
    is_missed = any(variable.is_missed_by_model for variable in case.clear_variables)
    return is_missed and case.pattern is Pattern.CONFIRMED


def _why_not(case: Case) -> str:
    if not case.record.compare:
        return "The check needs a choice between two options, and this cause is an amount."
    if case.record.variation_source == "nothing":
        return f"The model gives all {wording.noun(case.record)} one effect, so it ranks none."
    return "This study has no check on unseen data, so do not count on a gain."
