"""The conclusion: whether there is an effect, and whether to decide by its average or by group."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.analyses.validate.payoff import Payoff
from sfx_duck.present import wording
from sfx_duck.results.answers.cases import Case, Pattern, firmest, named
from sfx_duck.results.answers.size import average_of, cause, is_clear, outcome
from sfx_duck.results.answers.targeting import best_payoff
from sfx_duck.tables.run_record import RunRecord

# {} stands for the noun.
_DOUBTS = {
    Pattern.LEAD: "There is only a hint of differences between {}",
    Pattern.MODEL_ONLY: "Differences between {} are not confirmed",
    Pattern.UNCHECKED: "Differences between {} are not confirmed",
    Pattern.NOTHING: "There is no clear sign of differences between {}",
    Pattern.NOT_EXAMINED: "Differences between {} were not examined",
}


def conclusion_of(cases: Sequence[Case]) -> str:
    """A sentence on the average, if the result has one, and one on what follows for targeting."""
    averaged = [case for case in cases if case.average is not None]
    if averaged and not any(map(is_clear, averaged)) and firmest(cases) is Pattern.NOTHING:
        record = cases[0].record
        return (
            f"There is no clear sign that {_subject(record)} changes {outcome(record)}, on average "
            f"or for any group of {wording.noun(record)}."
        )
    sentences = [_on_average(averaged)] if averaged else []
    return " ".join([*sentences, _on_differences(cases)])


def _subject(record: RunRecord) -> str:
    return f"the choice of {record.var}" if record.comparison_count > 1 else cause(record)


def _on_average(cases: Sequence[Case]) -> str:
    record = cases[0].record
    measure = outcome(record)
    subject = _subject(record)
    clear = [case for case in cases if is_clear(case)]
    if not clear:
        return f"There is no clear sign that {subject} changes {measure} on average."

    falls = {average_of(case).value < 0 for case in clear}
    verb = "changes" if len(falls) > 1 else "lowers" if True in falls else "raises"
    if record.comparison_count > 1 and not cases[0].has_other_populations:
        return _on_arms(clear, verb)
    where = "" if len(clear) == len(cases) else f" for {named(clear)}"
    if record.comparison_count > 1:
        verb = "changes"
    return wording.capitalised(f"{subject} {verb} {measure}{where}.")


def _on_arms(clear: Sequence[Case], verb: str) -> str:
    """As "Compared with 'control', 'email' and 'sms' raise sales"."""
    measure = outcome(clear[0].record)
    references = {case.record.compared_values[0] for case in clear}
    if len(references) > 1:
        return wording.capitalised(f"{measure} clearly differs for {named(clear)}.")
    arms = [f"'{wording.shortened(case.record.compared_values[1])}'" for case in clear]
    if len(arms) > 1:
        verb = verb.removesuffix("s")
    return f"Compared with '{references.pop()}', {wording.joined(arms)} {verb} {measure}."


def _on_differences(cases: Sequence[Case]) -> str:
    noun, pattern = wording.noun(cases[0].record), firmest(cases)
    if pattern is not Pattern.CONFIRMED:
        return f"{_DOUBTS[pattern].format(noun)}, so do not target on this evidence."

    differs = f"The effect differs between {noun}"
    payoff = best_payoff(cases)
    if payoff is Payoff.PAYS:
        paying = [case for case in cases if case.payoff is Payoff.PAYS]
        where = "" if len(paying) == len(cases) else f" for {named(paying)}"
        return f"{differs}, and targeting would pay{where}."
    if payoff is None:
        return f"{differs}. Whether targeting would pay was not checked."
    return f"{differs}, but a gain from targeting has not been shown."
