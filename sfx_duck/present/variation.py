"""Whether effects vary between people, which decides what else may be said.

Fitted effects always differ somewhat, by noise alone. So a curve's range and the most and least
affected are stated as facts only in the populations where the table `variation` shows that the
true effects differ.
"""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.errors import listing
from sfx_duck.notes import Notes, warning
from sfx_duck.present import wording
from sfx_duck.present.numbers import is_finite, p_equals
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord
from sfx_duck.tables.verdicts import NONE, varying_in_model

_NOT_TESTED = (
    "This run was stored before sfx-duck tested whether effects vary, so its range and its groups "
    "could be noise. Run it again to find out."
)
_ADVICE = " To let it vary by trait, add interactions, as in 'y ~ d * (a + b)'."


def varying_populations(findings: Findings) -> list[str]:
    """The labels of the populations whose groups and range may be stated as facts."""
    if not findings.record.variation_was_tested:
        return []
    return varying_in_model(findings.rows("variation"), findings.record.alpha)


def warn_of_noisy_groups(variation: Sequence[Row], classified: Sequence[str]) -> Notes:
    """A warning, if some population has groups although its effects do not clearly vary."""
    clear = [row["population"] for row in variation if row["verdict"] != NONE]
    unclear = [label for label in classified if label not in clear]
    if not unclear:
        return ()
    where = f" in {listing(unclear, 6)}" if len(variation) > 1 else ""
    return (
        warning(
            f"With no clear sign that effects vary{where}, the most and least affected may be "
            "picked by noise. Do not act on their means, distributions, rows or confidence sets."
        ),
    )


def noise_remarks(findings: Findings, populations: Sequence[str]) -> list[str]:
    """For a chart of these populations: a remark that it may show noise, if it may."""
    if not findings.record.variation_was_tested:
        return ["Whether effects vary was not tested in this run."]
    with_spread = {row["population"] for row in findings.rows("variation") if row["sd"]}
    doubtful = with_spread - set(varying_populations(findings))
    unclear = [population for population in populations if population in doubtful]
    if not unclear:
        return []
    where = f" in {wording.joined(unclear, 3)}" if len(populations) > 1 else ""
    return [f"No clear sign that the effect varies{where}: this may be noise."]


def variation_sentences(findings: Findings, with_advice: bool = True) -> str:
    """Whether the effect differs between people: the sentences that open every summary.

    with_advice: where the formula keeps the effect from varying by trait, say how to change that.
    """
    record = findings.record
    if not record.variation_was_tested:
        return _NOT_TESTED
    rows = findings.rows("variation")
    advice = _ADVICE if with_advice else ""
    if not any(row["sd"] for row in rows):
        whom = "everyone" if len(rows) == 1 else "everyone within a population"
        return f"The model gives {whom} the same effect.{advice}"

    varying = varying_populations(findings)
    if len(rows) == 1:
        verdict = _verdict_on_one(record, rows[0], varies=bool(varying))
    else:
        verdict = _verdict_on_several(rows, varying)

    if varying and record.variation_source == "link":
        return (
            f"{verdict} This comes only from the model's {record.link} link, which ties the "
            f"effect to a person's baseline.{advice}"
        )
    if varying and record.variation_source == "quantiles":
        return f"{verdict} It differs only between quantiles of the outcome.{advice}"
    return verdict


def _verdict_on_one(record: RunRecord, row: Row, varies: bool) -> str:
    finding = "The effect differs" if varies else "There is no clear sign that the effect differs"
    test = "" if row["p_value"] is None else f" ({p_equals(row['p_value'])})"
    verdict = f"{finding} between people{wording.among(record, row['population'])}{test}."

    lower, upper = row["real_sd_lower"], row["real_sd_upper"]
    if not (is_finite(lower) and is_finite(upper)):
        return verdict
    se = (upper - lower) / 3  # roughly, since it only sets the number of digits
    if not varies:
        return (
            f"{verdict} Noise alone could spread the fitted effects this far. The real ones could "
            f"still have a standard deviation of up to {wording.amount(record, upper, se)}."
        )
    ends = f"{wording.bare_amount(record, lower, se)} to {wording.bare_amount(record, upper, se)}"
    return (
        f"{verdict} Net of noise, its standard deviation is "
        f"{wording.amount(record, row['real_sd'], se)} "
        f"({wording.confidence(record)} interval {ends})."
    )


def _verdict_on_several(rows: Sequence[Row], varying: Sequence[str]) -> str:
    if not varying:
        return (
            "There is no clear sign that the effect differs between people within any of the "
            f"{len(rows):,} populations."
        )
    unclear = [row["population"] for row in rows if row["population"] not in varying]
    if not unclear:
        return f"The effect differs between people within each of the {len(rows):,} populations."
    return (
        f"The effect differs between people within {wording.joined(varying)}. There is no clear "
        f"sign of that within {wording.joined(unclear)}."
    )
