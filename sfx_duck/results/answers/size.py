"""How large is the effect, and against what baseline? With several arms, which is highest?"""

from __future__ import annotations

import math
from collections.abc import Sequence

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.present import wording
from sfx_duck.present.arms import leading_arm_sentence
from sfx_duck.present.averages import Average, has_relative_change, precision_of
from sfx_duck.present.blocks import Answer
from sfx_duck.present.numbers import is_finite, number
from sfx_duck.results.answers.cases import MAX_LISTED, Case
from sfx_duck.tables.run_record import RunRecord

_QUESTION = "How large is the effect?"
_NO_AND_YES = {("0", "1"), ("false", "true"), ("no", "yes")}


def how_large(cases: Sequence[Case]) -> Answer | None:
    """The average effect of each case, or without `spe` the first analysis's own headline."""
    first = cases[0]
    averaged = [case for case in cases if case.average is not None]
    if not averaged:
        headline = ANALYSES[first.lead.name].headline
        return None if headline is None else Answer(_QUESTION, "", headline(first.lead))
    if not first.name:
        return Answer(_QUESTION, "", _only_case(first))

    words = f"The average change in {outcome(first.record)}"
    if len(averaged) > MAX_LISTED:
        by_size = sorted(averaged, key=lambda case: average_of(case).value)
        averaged = [by_size[-1], by_size[0]]
        words += f", at its highest and lowest of {len(by_size):,}"
    items = [f"{case.name}: {_listed_case(case)}" for case in averaged]
    if first.arms and not first.has_other_populations:
        items.append(leading_arm_sentence(first.record, first.arms))
    return Answer(_QUESTION, "", f"{words}:", items)


def cause(record: RunRecord) -> str:
    """What has the effect, as a sentence's subject, such as 'email' rather than 'none'."""
    if not record.compare:
        subject = wording.cause(record)
        return subject[0].lower() + subject[1:]
    is_labelled = wording.column_name(record, record.var) != record.var
    var = record.var if is_labelled else f"'{record.var}'"
    low, high = record.compared_values
    if (low.lower(), high.lower()) in _NO_AND_YES:
        return var
    if any(map(str.isalpha, high)):
        return f"'{high}' rather than '{low}'"
    return f"{var} at {high} rather than {low}"


def outcome(record: RunRecord) -> str:
    """What the effect is on. That it is a mean goes without saying."""
    return (
        record.outcome
        if wording.outcome(record).startswith("the mean of")
        else wording.outcome(record)
    )


def is_logged(record: RunRecord) -> bool:
    """Whether the formula itself takes the outcome's natural logarithm."""
    return wording.column_name(record, record.outcome).startswith(("log(", "ln("))


def two_effects(record: RunRecord, first: float, last: float, se: float | None) -> tuple[str, str]:
    """For one sentence, which names their unit only once. Those on a logarithm are percentages."""
    if is_logged(record):
        return _two_digits(math.expm1(first)), _two_digits(math.expm1(last))
    return wording.amount(record, first, se), wording.bare_amount(record, last, se)


def average_of(case: Case) -> Average:
    assert case.average is not None
    return Average.of(case.record, case.average)


def is_clear(case: Case) -> bool:
    """Whether its average effect clearly differs from zero."""
    return case.average is not None and case.claims.average_is_clear(case.average)


def _only_case(case: Case) -> str:
    record, average = case.record, average_of(case)
    precision = precision_of(record, average)
    whose = wording.among(record, case.population)
    interval = (
        f"With {wording.confidence(record)} confidence, the change is from "
        f"{_signed(case, average.lower)} to {_signed_amount(case, average.upper)}."
    )
    if not is_clear(case):
        baseline = "" if is_logged(record) else _level(case, 0)
        against = f", on a baseline of {baseline}" if baseline else ""
        return (
            f"It could be zero. The estimate{whose} is {_signed_amount(case, average.value)}"
            f"{against}. {interval}"
        )
    verb = "lowers" if average.value < 0 else "raises"
    size = wording.amount(record, abs(average.value), precision)
    against = _against_baseline(case)
    joint = "," if wording.is_relative(record) else ":"
    return (
        f"On average{whose}, {cause(record)} {verb} {outcome(record)} by {size}"
        f"{f'{joint} {against}' if against else ''}. {interval}"
    )


def _listed_case(case: Case) -> str:
    average = average_of(case)
    size = (
        f"{_signed_amount(case, average.value)} ({wording.confidence(case.record)} interval "
        f"{_signed(case, average.lower)} to {_signed(case, average.upper)})"
    )
    if not is_clear(case):
        return f"{size}, which could be chance."
    against = _against_baseline(case)
    return f"{size}, {against}." if against else f"{size}."


def _against_baseline(case: Case) -> str:
    """As "from 6.4% to 9.7%, a rise of 52%". "" where there is no baseline.

    All three numbers follow from the average that is shown, so that a reader's sums come out.
    """
    record, row, average = case.record, case.average, average_of(case)
    if is_logged(record):
        return f"{_rise_or_fall(math.expm1(average.value))} on the original scale"
    baseline = _level(case, 0)
    if row is None or not baseline:
        return ""
    if wording.is_relative(record):
        return f"from baselines that average {baseline}"
    phrases = [f"from {baseline} to {_level(case, average.value)}"]
    if not record.compare:
        phrases = [f"from a mean of {baseline}"]
    if has_relative_change(record, row):
        phrases.append(_rise_or_fall(average.value / row["baseline"]))
    return ", ".join(phrases)


def _rise_or_fall(share: float) -> str:
    return f"a {'fall' if share < 0 else 'rise'} of {_two_digits(abs(share))}"


def _two_digits(share: float) -> str:
    """As "51%" or "1.4%"."""
    return f"{number(100 * share, min(100 * abs(share), 10))}%"


def _level(case: Case, change: float) -> str:
    """The outcome's baseline plus a change: "9.7%". "" where there is no baseline."""
    if case.average is None or not is_finite(case.average.get("baseline")):
        return ""
    precision = precision_of(case.record, average_of(case))
    if wording.is_relative(case.record):  # the average's digits are not in the outcome's unit
        precision = case.average["baseline"] / 10
    return wording.level(case.record, case.average["baseline"] + change, precision)


def _signed(case: Case, value: float) -> str:
    precision = precision_of(case.record, average_of(case))
    return ("+" if value > 0 else "") + wording.bare_amount(case.record, value, precision)


def _signed_amount(case: Case, value: float) -> str:
    precision = precision_of(case.record, average_of(case))
    return ("+" if value > 0 else "") + wording.amount(case.record, value, precision)
