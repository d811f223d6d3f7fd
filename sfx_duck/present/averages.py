"""Which estimate and which interval of an average effect are shown, and its lift in words.

A row of the table `ape` has a bias-corrected `estimate` and the `plain` one. Least squares has no
bias to correct, so there the correction is only the draws' noise, and the plain one is shown.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

from sfx_duck.present import wording
from sfx_duck.present.bands import ROBUST, Band
from sfx_duck.present.numbers import is_finite, number
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

_INTERVAL = Band("pointwise", "lower", "upper")
_WIDTH_IN_ERRORS = 3  # of an interval, roughly: it only sets the number of digits
# A percentage of a logarithm means nothing. Matches log(w), lnw, log_w, l_w, log w and w_log.
_LOGARITHM = re.compile(r"\b(log\w*|ln)\(|^ln|^l_|^log[_ ]|_(log|ln)$", re.IGNORECASE)


@dataclass(frozen=True)
class Average:
    """An average effect, or a difference of two, as a reader sees it."""

    value: float
    se: float
    lower: float
    upper: float
    is_plain: bool  # whether `value` is the column `plain`, and differs from `estimate`
    is_robust: bool  # whether the interval is the robust one

    @classmethod
    def of(cls, record: RunRecord, row: Row, fallback: Band = _INTERVAL) -> Average:
        """Runs of earlier releases lack `plain`, and may have only the `fallback` interval."""
        is_plain = _is_unbiased(record) and row.get("plain") not in (None, row["estimate"])
        is_robust = is_finite(row.get(ROBUST.lower)) and is_finite(row.get(ROBUST.upper))
        band = ROBUST if is_robust else fallback
        value = row["plain"] if is_plain else row["estimate"]
        return cls(value, row["se"], row[band.lower], row[band.upper], is_plain, is_robust)

    @property
    def could_be_zero(self) -> bool:
        return self.lower <= 0 <= self.upper

    @property
    def precision(self) -> float:
        """What to round by: its error, or up to a digit finer if that gives three digits."""
        error = (self.upper - self.lower) / _WIDTH_IN_ERRORS
        return min(max(abs(self.value), error) / 10, error)


def _is_unbiased(record: RunRecord) -> bool:
    return record.method == "ols" and not wording.is_relative(record)


def precision_of(record: RunRecord, average: Average) -> float:
    """Under least squares the average does not move with the seed, so it gets three digits."""
    return average.precision if _is_unbiased(record) else average.se


def uncertainty(record: RunRecord, average: Average) -> str:
    """What follows an average in brackets: "se 1.9; 90% interval 2.0 to 8.2"."""
    precision = precision_of(record, average)
    se, lower, upper = (
        wording.bare_amount(record, value, precision)
        for value in (average.se, average.lower, average.upper)
    )
    return f"se {se}; {wording.confidence(record)} interval {lower} to {upper}"


def lift_sentence(record: RunRecord, row: Row, names_population: bool = False) -> str:
    """A row of `ape` against its baseline: "The mean goes from 6.4 to 9.6, a rise of 50% (...)".

    It is "" where there is no baseline.
    """
    if wording.is_relative(record):
        return _baseline_sentence(record, row, names_population)
    relative = _relative_change(record, row)
    if not is_finite(row.get("baseline")) or not (record.compare or relative):
        return ""
    average = Average.of(record, row)
    precision = precision_of(record, average)

    clauses = []
    if names_population:
        clauses.append(f"in {row['population']}")
    if number(average.value, precision) != number(row["plain"], precision):
        clauses.append("before bias correction")
    noun = "probability" if wording.is_probability(record) else "mean"
    baseline = wording.level(record, row["baseline"], precision)
    if record.compare:
        treated = wording.level(record, row["baseline"] + row["plain"], precision)
        clauses += [f"the {noun} goes from {baseline} to {treated}", relative]
    else:
        clauses.append(f"from a {noun} of {baseline}, that is {relative} per unit")
    return wording.capitalised(", ".join(filter(None, clauses))) + "."


def _baseline_sentence(record: RunRecord, row: Row, names_population: bool) -> str:
    """What a relative effect is a share of."""
    baseline = wording.level(record, row["baseline"], row["baseline"] / 10)
    if names_population:
        return f"In {row['population']}, the mean baseline is {baseline}."
    kind = "elasticities" if record.scale == "elasticity" else "relative changes"
    sentence = f"That is the mean of the rows' own {kind}, from baselines that average {baseline}."
    if is_logarithm(record):
        sentence += f" If {record.outcome} is a logarithm, a percentage of it means nothing."
    return sentence


def is_logarithm(record: RunRecord) -> bool:
    """Whether the outcome's name, or its label, says that it is one."""
    names = (record.outcome, wording.column_name(record, record.outcome))
    return any(_LOGARITHM.search(name) for name in names)


def has_relative_change(record: RunRecord, row: Row) -> bool:
    """Whether a row of `ape` has a relative change that means something."""
    return is_finite(row.get("relative")) and not is_logarithm(record)


def _relative_change(record: RunRecord, row: Row) -> str:
    """As "a rise of 50% (90% interval +30% to +70%)", or "" where there is none."""
    if not has_relative_change(record, row):
        return ""
    lower, upper = 100 * row["relative_lower"], 100 * row["relative_upper"]
    precision = upper - lower
    direction = "fall" if row["relative"] < 0 else "rise"
    size = number(100 * abs(row["relative"]), precision)
    ends = f"{_signed(lower, precision)}% to {_signed(upper, precision)}%"
    return f"a {direction} of {size}% ({wording.confidence(record)} interval {ends})"


def _signed(value: float, precision: float) -> str:
    return f"{'+' if value > 0 else ''}{number(value, precision)}"
