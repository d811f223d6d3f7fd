"""Phrases that summaries, charts and the report share."""

from __future__ import annotations

import json
import statistics
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from sfx_duck.errors import counted
from sfx_duck.present.numbers import number, percent
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

Row = Mapping[str, Any]
SIDES = ("most", "least")
_LABEL_CHARACTERS = 48


def visible(text: str) -> str:
    """Control characters as escapes: they would steer a terminal, and are illegal in SVG."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" else c
        for c in text
    )


def shortened(text: str, most: int = _LABEL_CHARACTERS) -> str:
    """Cut in the middle, because long labels often differ only at the end."""
    text = visible(text)
    kept = (most - 3) // 2
    return text if len(text) <= most else f"{text[:kept]}...{text[-kept:]}"


def joined(words: Sequence[str], most: int = 6) -> str:
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def grouped(rows: Sequence[Row], column: str) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def rows_of(findings: Findings, table: str) -> list[Row]:
    return findings.tables[table].to_pylist() if table in findings.tables else []


def by_population(findings: Findings, table: str) -> dict[str, list[Row]]:
    return grouped(rows_of(findings, table), "population")


def classified(findings: Findings) -> list[Row]:
    return [row for row in rows_of(findings, "populations") if row["most_threshold"] is not None]


def is_probability(record: RunRecord) -> bool:
    return record.method in ("logit", "probit", "Binomial")


def outcome(record: RunRecord) -> str:
    if is_probability(record):
        return f"the probability of {record.outcome}"
    if record.method == "qr":
        return f"the quantiles of {record.outcome}"
    return record.outcome if record.method == "ols" else f"the mean of {record.outcome}"


def change(record: RunRecord) -> str:
    if record.compare:
        return "{} from {} to {}".format(record.var, *record.compare)
    return f"{record.var}, per unit"


def cause(record: RunRecord) -> str:
    """The subject of a sentence about the effect."""
    if record.compare:
        return "Setting '{0}' to {2} rather than {1}".format(record.var, *record.compare)
    return f"Each extra unit of '{record.var}'"


def effect(record: RunRecord) -> str:
    return f"{record.var} on {outcome(record)}"


def confidence(record: RunRecord) -> str:
    return percent(1 - record.alpha)


def unit(record: RunRecord) -> str:
    return "row-quantile pair" if record.method == "qr" else "row"


def among(record: RunRecord, population: str) -> str:
    """A sentence's ending that says whose effects these are, unless they are everyone's."""
    if population != "all":
        return f" in {population}"
    predicate = json.loads(record.subgroup or "{}").get("all")
    return f" among rows where {shortened(predicate, 120)}" if predicate else ""


def feature(row: Row) -> str:
    """A row of `ca_moments`: a variable, or one of its levels."""
    return row["variable"] if row["level"] is None else f"{row['variable']}: {row['level']}"


def without_mirrors(rows: Sequence[Row]) -> list[Row]:
    """Rows of `ca_moments` without the first of two levels, which only mirrors the second."""
    levels = {
        variable: list(grouped(own, "level")) for variable, own in grouped(rows, "variable").items()
    }
    return [row for row in rows if [row["level"]] != levels[row["variable"]][:-1]]


def standardised(row: Row, column: str = "diff") -> float | None:
    """A difference in standard deviations, or a slope per standard deviation."""
    # Rounding leaves a constant a trace of a standard deviation.
    if row[column] is None or not (row["sd"] or 0) > 1e-12 * abs(row["most"] or 0):
        return None
    ratio = row[column] * row["sd"] if column.startswith("slope") else row[column] / row["sd"]
    return None if ratio != ratio else ratio


def band_of(row: Row, older: str) -> str:
    """The prefix of the band to show. Runs of format 1 have no robust one."""
    return older if row["robust_lower"] is None else "robust_"


def amount(record: RunRecord, value: float, se: float | None, units: bool = True) -> str:
    """An effect; on a probability, in percentage points."""
    if not is_probability(record):
        return number(value, se)
    return number(100 * value, se and 100 * se) + " percentage points" * units


def span(record: RunRecord, low: float, high: float, se: float | None) -> str:
    return f"{amount(record, low, se, units=False)} to {amount(record, high, se)}"


def model(record: RunRecord) -> str:
    method = record.method
    if method == "qr":
        return f"quantile regression at {counted(len(record.taus or ()), 'quantile')}"
    named = {"ols": "least squares", "logit": "logit", "probit": "probit", "poisson": "Poisson"}
    return named.get(method, f"{method} with the {record.link} link")


def implicates(findings: Findings) -> str:
    """A sentence on imputations, if there are any."""
    if not (count := findings.record.implicates):
        return ""
    rows = (row for name in findings.tables for row in rows_of(findings, name))
    shares = [row.get("imputation_share") for row in rows]
    said = f"{count} implicates are pooled by Rubin's rules."
    if not (known := [share for share in shares if share is not None]):
        return said
    return f"{said} Imputation makes up {statistics.median(known):.0%} of a typical variance."


def draws(record: RunRecord) -> str:
    if record.bootstrap == "replicates":
        return f"{record.draws:,} replicate weights ({record.replicate_type})"
    kind = {"weighted": "weighted ", "rao_wu": "Rao-Wu "}.get(record.bootstrap, "")
    resampled = record.resampling_unit
    units = "" if resampled == "row" else f" of {counted(record.resampling_units, resampled)}"
    return f"{record.draws:,} {kind}bootstrap draws{units}"
