"""Whether effects vary, which decides what else may be said."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.present import wording
from sfx_duck.present.numbers import is_finite, p_equals
from sfx_duck.present.wording import Row
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_UNTESTED = (
    "This run was stored before sfx-duck tested whether effects vary, so its range and its groups "
    "could be noise. Run it again to find out."
)


def clearly_varying(variation: Sequence[Row], alpha: float) -> list[str]:
    """Among many populations some pass by chance, so Benjamini and Hochberg's rule chooses."""
    tested = sorted(row["p_value"] for row in variation if row["p_value"] is not None)
    passing = [p for rank, p in enumerate(tested, 1) if p <= alpha * rank / len(tested)]
    limit = max(passing, default=-1)
    # Without a p-value no draw changes the spread: there is none, or it is certain.
    return [
        row["population"]
        for row in variation
        if (row["sd"] if row["p_value"] is None else row["p_value"] <= limit)
    ]


def is_tested(findings: Findings) -> bool:
    return findings.record.variation_source is not None


def varying(findings: Findings) -> list[str]:
    """The populations whose groups and range may be stated as facts."""
    rows = wording.rows_of(findings, "variation") if is_tested(findings) else []
    return clearly_varying(rows, findings.record.alpha)


def doubts(findings: Findings, populations: Sequence[str]) -> list[str]:
    """A chart's remark on what may be noise in it."""
    if not is_tested(findings):
        return ["Whether effects vary was not tested in this run."]
    rows, clear = wording.rows_of(findings, "variation"), varying(findings)
    spread = [row["population"] for row in rows if row["sd"]]
    unclear = [name for name in populations if name in spread and name not in clear]
    where = f" in {wording.joined(unclear, 3)}" if len(populations) > 1 else ""
    return [f"No clear sign that the effect varies{where}: this may be noise."] * bool(unclear)


def variation_sentences(findings: Findings, with_advice: bool = True) -> str:
    record, rows = findings.record, wording.rows_of(findings, "variation")
    if not is_tested(findings):
        return _UNTESTED
    advice = " To let it vary by trait, add interactions, as in 'y ~ d * (a + b)'." * with_advice
    if not any(row["sd"] for row in rows):
        whom = "everyone" if len(rows) == 1 else "everyone within a population"
        return f"The model gives {whom} the same effect.{advice}"
    clear = varying(findings)
    said = _of_one(record, rows[0], bool(clear)) if len(rows) == 1 else _of_several(rows, clear)
    if clear and record.variation_source == "link":
        return (
            f"{said} This comes only from the model's {record.link} link, which ties the "
            f"effect to a person's baseline.{advice}"
        )
    if clear and record.variation_source == "quantiles":
        return f"{said} It differs only between quantiles of the outcome.{advice}"
    return said


def _of_one(record: RunRecord, row: Row, is_clear: bool) -> str:
    test = "" if row["p_value"] is None else f" ({p_equals(row['p_value'])})"
    whose, level = wording.among(record, row["population"]), wording.confidence(record)
    low, high = row["real_sd_lower"], row["real_sd_upper"]
    finding = "The effect differs" if is_clear else "There is no clear sign that the effect differs"
    said = f"{finding} between people{whose}{test}."
    if not (is_finite(low) and is_finite(high)):
        return said
    se = (high - low) / 3
    if not is_clear:
        return (
            f"{said} Noise alone could spread the fitted effects this far. The real ones could "
            f"still have a standard deviation of up to {wording.amount(record, high, se)}."
        )
    ends = " to ".join(wording.amount(record, end, se, units=False) for end in (low, high))
    return (
        f"{said} Net of noise, its standard deviation is "
        f"{wording.amount(record, row['real_sd'], se)} "
        f"({level} interval {ends})."
    )


def _of_several(rows: Sequence[Row], clear: Sequence[str]) -> str:
    unclear = [row["population"] for row in rows if row["population"] not in clear]
    if not clear:
        return (
            "There is no clear sign that the effect differs between people within any of the "
            f"{len(rows):,} populations."
        )
    if not unclear:
        return f"The effect differs between people within each of the {len(rows):,} populations."
    return (
        f"The effect differs between people within {wording.joined(clear)}. There is no clear "
        f"sign of that within {wording.joined(unclear)}."
    )
