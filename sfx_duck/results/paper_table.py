"""`sfx.table`: several results side by side, laid out for a paper."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from sfx_duck.analyses.labels import as_shown
from sfx_duck.errors import OptionError, listing
from sfx_duck.limits import PERCENTILES
from sfx_duck.options import kinds
from sfx_duck.present import wording
from sfx_duck.present.averages import Average, has_relative_change, precision_of
from sfx_duck.present.numbers import is_finite, number, ordinal
from sfx_duck.results.result import Result, analyses_of
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

_MOST_DIGITS = 12
_MOST_DEFAULT_ROWS = 20  # of percentiles; a finer grid is shown at the usual ones
_USUAL_PERCENTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_SCALE_NAMES = {"difference": "difference", "relative": "% of baseline", "elasticity": "elasticity"}
# pandas would leave <, > and |, which LaTeX's default fonts print as other characters.
_LATEX_SYMBOLS = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
_MINUS = re.compile(r"(?<![^ \[(])-(?=\d)")  # the hyphen that makes a number negative
_WIDTH_IN_ERRORS = 3  # of an interval, roughly: it only sets the number of digits


class PaperTable(pd.DataFrame):
    """A frame of text. Unlike a plain frame, it escapes that text for LaTeX and Markdown."""

    @property
    def _constructor(self) -> type[PaperTable]:
        return PaperTable

    def to_latex(self, *args: Any, **kwargs: Any) -> Any:
        if "escape" in kwargs:
            frame = pd.DataFrame(self)
        else:
            frame = pd.DataFrame(self).map(_as_latex).rename(index=_as_latex, columns=_as_latex)
        defaults: dict[str, Any] = {"escape": False}
        if kwargs.get("index", True) and kwargs.get("columns") is None:
            defaults["column_format"] = "l" * self.index.nlevels + "c" * len(self.columns)
        return frame.to_latex(*args, **(defaults | kwargs))

    def to_markdown(self, *args: Any, **kwargs: Any) -> Any:
        escaped = pd.DataFrame(self).replace(r"([\\|*<`])", r"\\\1", regex=True)
        # Or tabulate would drop the zeros that end a number.
        return escaped.to_markdown(*args, **({"disable_numparse": True} | kwargs))


def _as_latex(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return _MINUS.sub("$-$", cell.translate(_LATEX_SYMBOLS))


def table(
    *results: Result, us: float | Iterable[float] | None = None, digits: int | None = None
) -> pd.DataFrame:
    """A table for a paper, with a column for each result of `spe`, its arms and populations.

        print(sfx.table(wages.spe(), hours.spe(), us=[0.1, 0.5, 0.9]).to_latex())

    It has the average effect and its interval, the percentiles, the rows and the design. Effects
    are in the outcome's own units unless the row "Scale" says otherwise, with standard errors in
    parentheses. Under least squares the average is the plain one, as in the summary.

    results: Results of `spe`, or loaded runs that hold one.
    us: The percentiles to show, from among the results' own. By default all of them.
    digits: Decimal places. By default each number is rounded by its standard error.
    """
    if not results:
        raise OptionError("table needs at least one result, as in sfx.table(fit.spe()).")
    curves: list[Findings] = []
    for result in results:
        curves += as_shown([_curve_of(result)])[0].by_comparison()
    chosen = _chosen_percentiles(curves, us)
    if digits is not None:
        digits = kinds.whole(0, _MOST_DIGITS).check("digits", digits)

    columns = []
    for findings in curves:
        percentiles = findings.rows_by_population("spe")
        for average in findings.rows("ape"):
            population = average["population"]
            columns.append(
                _subject_cells(findings.record, population)
                | _average_cells(findings.record, average, digits)
                | _percentile_cells(findings.record, percentiles[population], chosen, digits)
                | _design_cells(findings, average)
            )

    # Every column has the same rows in the same order. Those that none of them fills are left out.
    cells_by_row = {}
    for label in columns[0]:
        cells = [wording.visible(column[label]) for column in columns]
        if any(cells):
            cells_by_row[label] = cells
    if set(cells_by_row["Scale"]) == {"difference"}:
        del cells_by_row["Scale"]
    headers = [f"({position})" for position in range(1, len(columns) + 1)]
    return PaperTable(list(cells_by_row.values()), index=list(cells_by_row), columns=headers)


def _curve_of(result: Result) -> Findings:
    if not isinstance(result, Result):
        raise OptionError(
            "table takes results, one to an argument, as in sfx.table(first.spe(), second.spe()), "
            f"not a {type(result).__name__}."
        )
    for findings in analyses_of(result):
        if findings.name == "spe":
            return findings
    names = listing(findings.name for findings in analyses_of(result))
    raise OptionError(
        f"table lays out results of spe, and this one has only {names}. Give it fit.spe(), or take "
        "this result's numbers from to_pandas()."
    )


def _chosen_percentiles(curves: Sequence[Findings], us: Any) -> list[float]:
    available: set[float] = set()
    for findings in curves:
        available.update(map(_rounded, findings.record.percentiles))
    if us is None:
        is_fine_grid = len(available) > _MOST_DEFAULT_ROWS and available >= set(_USUAL_PERCENTILES)
        return list(_USUAL_PERCENTILES) if is_fine_grid else sorted(available)
    requested = kinds.as_list(us)
    chosen = kinds.shares(PERCENTILES).check("us", requested) if requested else ()
    absent = [u for u in chosen if _rounded(u) not in available]
    if absent:
        raise OptionError(f"No result has the percentile {listing(absent)}. Give it to spe as us=.")
    return list(map(_rounded, chosen))


def _rounded(u: float) -> float:
    """So that numpy's 0.30000000000000004 lines up with 0.3."""
    return round(u, 10)


def _effect_text(
    record: RunRecord, value: float | None, se: float | None, digits: int | None
) -> str:
    if record.scale != "relative" or value is None:
        return _text(value, se, digits)
    return _text(100 * value, None if se is None else 100 * se, digits)


def _text(value: float | None, se: float | None, digits: int | None) -> str:
    if digits is None or not is_finite(value):
        return number(value, se)
    return f"{value:z,.{digits}f}"


def _subject_cells(record: RunRecord, population: str) -> dict[str, str]:
    whom = record.subgroups.get("all", "") if population == "all" else population
    return {
        "Outcome": record.outcome,
        "Effect of": record.var,
        "Comparison": record.comparison or ("" if record.scale == "elasticity" else "per unit"),
        "Scale": _SCALE_NAMES[record.scale or "difference"],
        "Population": whom,
    }


def _average_cells(record: RunRecord, row: Row, digits: int | None) -> dict[str, str]:
    average = Average.of(record, row)
    precision = precision_of(record, average)

    def text(value: float | None) -> str:
        return _effect_text(record, value, precision, digits)

    baseline = relative = ""
    if is_finite(row.get("baseline")):
        # A relative effect's error says nothing of the baseline's digits.
        baseline_precision = row["baseline"] / 10 if wording.is_relative(record) else precision
        baseline = _text(row["baseline"], baseline_precision, digits)
    if has_relative_change(record, row):
        width = row["relative_upper"] - row["relative_lower"]
        relative = f"{number(100 * row['relative'], 100 * width / _WIDTH_IN_ERRORS)}%"
    return {
        "Average effect": f"{text(average.value)} ({text(average.se)})",
        "Confidence interval": f"[{text(average.lower)}, {text(average.upper)}]",
        "Baseline": baseline,
        "Relative change": relative,
    }


def _percentile_cells(
    record: RunRecord, rows: Sequence[Row], chosen: Sequence[float], digits: int | None
) -> dict[str, str]:
    texts = {}
    for row in rows:
        estimate = _effect_text(record, row["estimate"], row["se"], digits)
        se = _effect_text(record, row["se"], row["se"], digits)
        texts[_rounded(row["u"])] = f"{estimate} ({se})"
    return {f"{ordinal(u)} percentile": texts.get(u, "") for u in chosen}


def _corrected(record: RunRecord, average: Average) -> str:
    if not record.bias_correct:
        return ""
    return "percentiles" if average.is_plain else "all effects"


def _design_cells(findings: Findings, row: Row) -> dict[str, str]:
    record, average = findings.record, Average.of(findings.record, row)
    size = findings.population_sizes()[row["population"]]
    clusters = ", ".join(record.cluster or ())
    if clusters and record.resampling_unit == "cluster":
        clusters += f" ({record.resampling_units:,})"
    return {
        "Rows": f"{record.rows_used:,}",
        "Rows in the population": "" if size == record.rows_used else f"{size:,}",
        "Model": wording.model(record),
        "Controls": record.controls or "",
        "Weights": record.weights or "",
        "Clusters": clusters,
        "Strata": ", ".join(record.strata or ()),
        "Imputations": str(record.implicates or ""),
        "Standard errors": wording.draws(record, with_units=False),
        "Bias correction": _corrected(record, average),
        # The robust interval has an error of its own, so it is not the average +- z * se.
        "Interval": wording.confidence(record) + (", robust" if average.is_robust else ""),
    }
