"""Draw the chart of any analysis, and make the default charts that are stored with a run.

With several comparisons, each has its own stored charts, named as in "curve: email vs control".
The chart "curve" then shows them all.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sfx_duck.analyses.labels import as_shown
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.present.charts.hosts import for_storage, from_storage
from sfx_duck.present.charts.options import ChartOptions, NothingToDraw
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.charts.stacking import stacked
from sfx_duck.tables.definitions import SHARED_TABLES
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

if TYPE_CHECKING:
    import pyarrow as pa

    from sfx_duck.present.charts.altair_charts import AltairChart

_DRAW_ALL_COMPARISONS = ("spe",)  # in one chart. The other analyses draw one at a time.


def draw(findings: Findings, options: ChartOptions, comparison: str | None = None) -> AltairChart:
    """The Altair chart of these findings, or of one of their comparisons."""
    from sfx_duck.present.charts.altair_charts import as_chart  # Altair is slow to import

    (findings,) = as_shown([findings])
    if options.overlap and not ANALYSES[findings.name].has_units:
        raise OptionError(f"overlap is for the sets of subpop. Leave it out for {findings.name}.")
    if comparison is not None:
        findings = _chosen_comparison(findings, comparison)
    if _is_one_chart(findings):
        return as_chart(_spec(findings, options))
    count = findings.record.comparison_count
    return as_chart(stacked(_specs_by_comparison(findings, options), count, options.title))


def stored_charts(findings: Findings) -> pa.Table:
    """The table `charts`: as it was loaded, or else made of the analysis's default charts.

    One of `findings.by_comparison()` gets its own charts, named as in a fit of that one alone.
    """
    record = findings.record
    if "charts" in findings.tables:
        if record.comparison_count == 1 or record.has_several_comparisons:
            return findings.tables["charts"]
        return SHARED_TABLES["charts"].of(_charts_of_one_comparison(findings))

    (findings,) = as_shown([findings])
    rows = _default_charts(findings) if _is_one_chart(findings) else []
    if record.has_several_comparisons:
        for one in findings.by_comparison():
            for row in _default_charts(one):
                rows.append({**row, "name": f"{row['name']}: {one.record.comparison}"})
    return SHARED_TABLES["charts"].of(rows)


def with_stored_charts(findings: Findings) -> Findings:
    """The same findings, with the table `charts` among their tables."""
    return replace(findings, tables=findings.tables | {"charts": stored_charts(findings)})


def _is_one_chart(findings: Findings) -> bool:
    return not findings.record.has_several_comparisons or findings.name in _DRAW_ALL_COMPARISONS


def _spec(findings: Findings, options: ChartOptions) -> Spec:
    analysis = ANALYSES[findings.name]
    # A stored run may no longer have the columns of `units` that its chart was made from.
    if analysis.has_units and options.is_default and "charts" in findings.tables:
        stored = stored_charts(findings)["spec"].to_pylist()
        if stored:
            return from_storage(json.loads(stored[0]))
    return analysis.chart(findings, options)


def _specs_by_comparison(findings: Findings, options: ChartOptions) -> Iterator[Spec]:
    """The chart of each comparison that has anything to draw. It raises if none has."""
    comparisons = findings.by_comparison()
    empty: list[NothingToDraw] = []
    for one in comparisons:
        # The user's title goes above them all, and each must still say which it is.
        titled = options if options.title is None else replace(options, title=one.record.comparison)
        try:
            yield _spec(one, titled)
        except NothingToDraw as error:
            empty.append(error)
    if len(empty) == len(comparisons):
        raise empty[0]


def _chosen_comparison(findings: Findings, name: object) -> Findings:
    """A comparison is named by its label or, if that is unique, by the arm that it begins with."""
    record = findings.record
    if record.compare is None:
        raise OptionError(f"{record.var!r} is continuous, so there is no comparison to choose.")
    comparisons = findings.by_comparison()
    matches = [one for one in comparisons if one.record.comparison == name]
    if not matches:
        matches = [one for one in comparisons if one.record.compared_values[1] == str(name)]
    if len(matches) != 1:
        labels = [str(one.record.comparison) for one in comparisons]
        raise OptionError(
            f"There is no one comparison {name!r} to draw. {suggestion(str(name), labels)}"
        )
    return matches[0]


def _default_charts(findings: Findings) -> list[Row]:
    analysis = ANALYSES[findings.name]
    rows: list[Row] = []
    for name, options in analysis.default_charts(findings).items():
        try:
            spec = for_storage(analysis.chart(findings, options))
        except NothingToDraw:
            continue
        rows.append({"analysis": analysis.name, "name": name, "spec": json.dumps(spec)})
    return rows


def _charts_of_one_comparison(findings: Findings) -> Sequence[Row]:
    """Its rows of the table `charts`, which may hold the others' too, or be narrowed already."""
    record, rows = findings.record, findings.rows("charts")
    endings = tuple(f": {label}" for label in json.loads(record.comparisons or "{}"))
    if not any(row["name"].endswith(endings) for row in rows):
        return rows
    ending = f": {record.comparison}"
    its_rows = [row for row in rows if row["name"].endswith(ending)]
    return [{**row, "name": row["name"].removesuffix(ending)} for row in its_rows]
