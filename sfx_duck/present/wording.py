"""Phrases that summaries, charts and the report share, and users' text made safe to show.

Most functions describe one aspect of a run from its record. Their examples are of a logit of
`hired` on `trained`.
"""

from __future__ import annotations

import statistics
import unicodedata
from collections.abc import Sequence

from sfx_duck.errors import counted
from sfx_duck.present.numbers import is_finite, number, percent
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

PAPER = "Chernozhukov, Fernández-Val and Luo (2018)"
NAMES_BY_LABEL = "names_by_label"  # a key of `of_analysis`, in a record that has been relabelled
_LABEL_CHARACTERS = 48
_CONDITION_CHARACTERS = 120
_MODEL_NAMES = {"ols": "least squares", "logit": "logit", "probit": "probit", "poisson": "Poisson"}
_BOOTSTRAP_NAMES = {"weighted": "weighted bootstrap", "rao_wu": "Rao-Wu bootstrap"}
_SCALE_SUFFIXES: dict[str | None, str] = {
    "relative": " (in percent)",
    "elasticity": " (as an elasticity)",
}


# Users' text


def visible(text: str) -> str:
    """Control characters as escapes: they would steer a terminal, and are illegal in SVG."""
    return "".join(map(_visible_character, text))


def _visible_character(character: str) -> str:
    is_control_or_surrogate = unicodedata.category(character) in ("Cc", "Cs")
    if is_control_or_surrogate or character in "\ufffe\uffff":
        return ascii(character).strip("'")
    return character


def shortened(text: str, max_length: int = _LABEL_CHARACTERS) -> str:
    """Cut in the middle, because long labels often differ only at the end."""
    text = visible(text)
    if len(text) <= max_length:
        return text
    half = (max_length - len("...")) // 2
    return f"{text[:half]}...{text[-half:]}"


def capitalised(text: str) -> str:
    """With a capital first letter. Unlike `str.capitalize`, it leaves the others alone."""
    return text[:1].upper() + text[1:]


def joined(words: Sequence[str], max_words: int = 6) -> str:
    """A list in a sentence: "a, b and c", or "a, b and 7 more"."""
    if len(words) > max_words:
        words = [*words[:max_words], f"{len(words) - max_words:,} more"]
    if not words:
        return ""
    head, last = ", ".join(words[:-1]), words[-1]
    if head and last:
        return f"{head} and {last}"
    return head or last


def column_name(record: RunRecord, shown: str) -> str:
    """The formula's name for a column, which the report's option `labels` may have replaced."""
    return record.of_analysis.get(NAMES_BY_LABEL, {}).get(shown, shown)


# The effect


def is_probability(record: RunRecord) -> bool:
    """Whether the effect is on a probability, as the mean of an outcome of 0 or 1 is."""
    if record.outcome_is_binary and record.method != "qr":
        return True
    return record.method in ("logit", "probit", "Binomial")


def is_relative(record: RunRecord) -> bool:
    """Whether each effect is a share of the row's own baseline, as an elasticity is too."""
    return record.scale in ("relative", "elasticity")


def is_in_points(record: RunRecord) -> bool:
    """Whether effects are shown in percentage points."""
    return is_probability(record) and not is_relative(record)


def outcome(record: RunRecord) -> str:
    """What the effect is on: "the probability of hired"."""
    if is_probability(record):
        return f"the probability of {record.outcome}"
    if record.method == "qr":
        return f"the quantiles of {record.outcome}"
    if record.method == "ols":
        return record.outcome
    return f"the mean of {record.outcome}"


def change(record: RunRecord) -> str:
    """What the effect is of: "trained from 0 to 1"."""
    if record.scale == "elasticity":
        return f"{record.var}, per 1%"
    if not record.compare:
        return f"{record.var}, per unit"
    baseline, treated = record.compared_values
    return f"{record.var} from {baseline} to {treated}"


def cause(record: RunRecord) -> str:
    """The subject of a sentence about the effect: "Setting 'trained' to 1 rather than 0"."""
    if record.scale == "elasticity":
        return f"A 1% rise in '{record.var}'"
    if not record.compare:
        return f"Each extra unit of '{record.var}'"
    baseline, treated = record.compared_values
    return f"Setting '{record.var}' to {treated} rather than {baseline}"


def headline_subject(record: RunRecord) -> str:
    """How the report's headline opens: "In this model, setting 'trained' to 1 rather than 0"."""
    subject = cause(record)
    return f"In this model, {subject[0].lower()}{subject[1:]}"


def effect(record: RunRecord) -> str:
    """What follows "the effect of": "trained on the probability of hired"."""
    return f"{record.var} on {outcome(record)}{_SCALE_SUFFIXES.get(record.scale, '')}"


def axis_title(record: RunRecord) -> str:
    """Of a chart's axis of effects: "Effect on the probability of hired"."""
    if record.scale == "elasticity":
        return f"Elasticity of {outcome(record)}"
    return f"{'Relative effect' if is_relative(record) else 'Effect'} on {outcome(record)}"


def noun(record: RunRecord) -> str:
    """What the rows are, in the plural: "people", unless the user has said otherwise."""
    return record.noun or "people"


def unit(record: RunRecord) -> str:
    """The noun for what has an effect."""
    return "row-quantile pair" if record.method == "qr" else "row"


def among(record: RunRecord, population: str) -> str:
    """Whose effects these are, with a space in front: " in region=north". "" for everyone's."""
    if population != "all":
        return f" in {population}"
    condition = record.subgroups.get("all")
    if not condition:
        return ""
    return f" among rows where {shortened(condition, _CONDITION_CHARACTERS)}"


# Its size and uncertainty


def bare_amount(record: RunRecord, value: float | None, se: float | None) -> str:
    """An effect as `amount` gives it, but without words for the unit: "5.1", or "23%".

    An elasticity is the percentage change for a rise of 1%, so it has that sign too.
    """
    digits = bare_gap(record, value, se)
    return f"{digits}%" if is_relative(record) and is_finite(value) else digits


def bare_gap(record: RunRecord, value: float | None, se: float | None) -> str:
    """The digits of an effect or of a difference of effects, without any sign for their unit."""
    if is_in_points(record) or record.scale == "relative":
        return _hundredths(value, se)
    return number(value, se)


def _hundredths(value: float | None, se: float | None) -> str:
    return number(None if value is None else 100 * value, None if se is None else 100 * se)


def level(record: RunRecord, value: float, se: float | None) -> str:
    """A value of the outcome, such as a baseline: "6.4%" if it is a probability."""
    return f"{_hundredths(value, se)}%" if is_probability(record) else number(value, se)


def gap(record: RunRecord, value: float, se: float | None) -> str:
    """A difference between two effects. Between two percentages, it is in percentage points."""
    if is_relative(record):
        return f"{bare_gap(record, value, se)} percentage points"
    return amount(record, value, se)


def amount(record: RunRecord, value: float, se: float | None) -> str:
    """An effect, rounded by its standard error. On a probability: "5.1 percentage points"."""
    if is_in_points(record):
        return f"{bare_amount(record, value, se)} percentage points"
    return bare_amount(record, value, se)


def bare_interval(
    record: RunRecord, lower: float | None, upper: float | None, se: float | None
) -> str:
    """An effect's interval for a table's cell: "[2.0, 8.2]"."""
    return f"[{bare_amount(record, lower, se)}, {bare_amount(record, upper, se)}]"


def unit_note(record: RunRecord, subject: str = "Effects") -> str:
    """For the caption of a table of bare amounts: their unit, and a space. "" if they have none."""
    if record.scale == "elasticity":
        return f"{subject} are in percent of the baseline, for a 1% rise in {record.var}. "
    if record.scale == "relative":
        return f"{subject} are in percent of the baseline. "
    return f"{subject} are in percentage points. " if is_in_points(record) else ""


def span(record: RunRecord, low: float, high: float, se: float | None) -> str:
    """A range of effects: "2.0 to 8.2 percentage points"."""
    return f"{bare_amount(record, low, se)} to {amount(record, high, se)}"


def confidence(record: RunRecord) -> str:
    """The confidence level: "90%"."""
    return percent(1 - record.alpha)


# How it was computed


def model(record: RunRecord) -> str:
    """The kind of model: "logit", or "Gamma with the log link"."""
    if record.method == "qr":
        return f"quantile regression at {counted(len(record.quantiles), 'quantile')}"
    return _MODEL_NAMES.get(record.method, f"{record.method} with the {record.link} link")


def draws(record: RunRecord, with_units: bool = True) -> str:
    """How the uncertainty was measured: "500 bootstrap draws of 40 clusters"."""
    if record.bootstrap == "replicates":
        return f"{record.draws:,} replicate weights ({record.replicate_type})"
    bootstrap = _BOOTSTRAP_NAMES.get(record.bootstrap, "bootstrap")
    phrase = f"{record.draws:,} {bootstrap} draws"
    if with_units and record.resampling_unit != "row":
        phrase += f" of {counted(record.resampling_units, record.resampling_unit)}"
    return phrase


def imputation_sentences(findings: Findings) -> str:
    """How many imputations were pooled, and how much they add to the variance. "" for none."""
    implicates = findings.record.implicates
    if not implicates:
        return ""
    shares = []
    for table in findings.tables:
        for row in findings.rows(table):
            if row.get("imputation_share") is not None:
                shares.append(row["imputation_share"])

    sentences = f"{implicates} implicates are pooled by Rubin's rules."
    if shares:
        sentences += f" Imputation makes up {statistics.median(shares):.0%} of a typical variance."
    return sentences
