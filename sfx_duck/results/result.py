"""`Result`, which users get from every analysis and from loading a stored run.

It holds the findings of one or more analyses. Ibis, Altair, the report and the store are imported
only by the methods that need them, so printing a result stays quick.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sfx_duck.analyses.charts import draw, stored_charts
from sfx_duck.analyses.labels import as_shown
from sfx_duck.analyses.registry import ANALYSES, TABLES
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.results.lazy_tables import Tables, in_memory, memtable
from sfx_duck.results.summary import routine_notes_of, summary_html, summary_text, warnings_of
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    import ibis
    import pandas as pd

    from sfx_duck.present.charts.altair_charts import AltairChart


class Result:
    """One analysis, or all analyses of a stored run. Print it, chart it or write it."""

    tables: Mapping[str, ibis.Table]
    """Every table of the result by name, such as "spe", "variation" or "runs"."""

    def __init__(self, *analyses: Findings) -> None:
        order = list(ANALYSES)
        self._analyses = sorted(analyses, key=lambda findings: order.index(findings.name))
        self.tables = _tables_of(analyses)

    @property
    def notes(self) -> list[str]:
        """What a reader of these results should know, with the warnings first."""
        return warnings_of(self._analyses) + routine_notes_of(self._analyses)

    @property
    def warnings(self) -> list[str]:
        """The notes that can change the reading of these results."""
        return warnings_of(self._analyses)

    def summary(
        self,
        analysis: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        noun: str | None = None,
    ) -> str:
        """What printing the result shows, in your own words if you give any.

        analysis: show only this one, in full. A study otherwise shows only its answers.
        labels: words to show instead of column names, such as {"lnw": "log wage"}. They are added
            to those of the fit.
        noun: what the rows are, in the plural, such as "firms".
        """
        shown = as_shown(self._analyses, labels, noun)
        if analysis is None:
            return summary_text(shown)
        name = _findings_of(shown, analysis).name
        return summary_text([findings for findings in shown if findings.name == name], in_full=True)

    def to_pandas(self, table: str | None = None) -> pd.DataFrame:
        """One of `tables` as a pandas frame. By default the main one, such as `spe`."""
        if table is None:
            table = next(iter(self._analyses[0].tables))
        if table not in self.tables:
            raise OptionError(
                f"This result has no table {table!r}. {suggestion(str(table), self.tables)}"
            )
        return self.tables[table].to_pandas()

    def chart(
        self,
        *columns: str,
        analysis: str | None = None,
        population: str | Sequence[str] | None = None,
        facet: bool | None = None,
        overlap: bool = False,
        title: str | None = None,
        x_title: str | None = None,
        y_title: str | None = None,
        x_limits: Sequence[Any] | None = None,
        y_limits: Sequence[Any] | None = None,
        width: int | None = None,
        height: int | None = None,
        subtitle: str | None = None,
        comparison: str | None = None,
        labels: Mapping[str, str] | None = None,
        noun: str | None = None,
    ) -> AltairChart:
        """An Altair chart, which saves as HTML, SVG, PNG or PDF with no network.

        columns: none for spe and contrast; for ca, the variables whose means to compare, or the
            one whose distribution to draw; for subpop, the two columns to project on; for
            validate, "tiers" or "gain"; for segments, the variables to draw.
        analysis: which one to draw, where a loaded run holds several. By default spe.
        population: a label or a list of labels. By default all of them.
        facet: True for a panel per population, False for a colour each. By default, colours
            for up to three.
        overlap: for subpop, whether to draw the rows that are in both confidence sets.
        title, x_title, y_title: text; "" for none.
        x_limits, y_limits: (low, high), as in the tables: 0.05 for five percentage points.
        width, height: of one panel, in pixels.
        subtitle: text in place of all the small text under the title; "" for none.
        comparison: with several arms, the one to draw, such as "email vs control" or "email".
        labels, noun: your own words, as for `summary`.
        """
        options = ChartOptions(
            columns=columns,
            population=population,
            facet=facet,
            overlap=overlap,
            title=title,
            subtitle=subtitle,
            x_title=x_title,
            y_title=y_title,
            x_limits=x_limits,
            y_limits=y_limits,
            width=width,
            height=height,
        )
        findings = _findings_of(as_shown(self._analyses, labels, noun), analysis)
        return draw(findings, options, comparison)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        aggregates_only: bool = False,
        noun: str | None = None,
    ) -> None:
        """Write one web page in plain words, which needs no network.

        For several analyses on one page, write them as one run and load that.

        path: a name that ends in .html.
        labels, noun: your own words, as for `summary`.
        aggregates_only: leave out the charts and tables that show single people's values.
        """
        from sfx_duck.results.report.saving import save_report

        save_report(path, as_shown(self._analyses, noun=noun), None, title, labels, aggregates_only)

    def write(
        self,
        run: str,
        into: Any = None,
        replace: bool = False,
        *,
        weights: bool = False,
        draws: bool = False,
        schema: str | None = None,
    ) -> None:
        """Store the tables and charts under the name `run`, whole or not at all.

        into: a DuckDB file or connection, "folder/" for Parquet, an Ibis backend or its URL, or
            a Spark session. By default the data's own database.
        replace: whether to overwrite this analysis of an existing run.
        weights, draws: also store the weight columns, and each quantity's value in every draw.
        schema: the schema that gets the tables, by default "sfx". In SQLite it begins their names,
            and in a folder any other is a subfolder.
        """
        from sfx_duck.store.write import write_result

        write_result(self._analyses, run, into, replace, weights, draws, schema)

    def score(self, table: ibis.Table | pd.DataFrame | pa.Table) -> ibis.Table:
        """New rows with their effects, percentile and group, computed on their own backend.

        It is an Ibis expression, so no row is read until it runs. Its columns are those of a
        stored run's scoring macro.

        table: an Ibis table, a pandas frame or an Arrow table, with the columns that the effect
            and the populations depend on.
        """
        from sfx_duck.results.scoring import scored_table

        return scored_table(self._analyses, table)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary_html(as_shown(self._analyses))

    def __reduce__(self) -> tuple[Any, ...]:
        from sfx_duck.results.pickling import packed

        return _unpickled, tuple(packed(findings) for findings in self._analyses)


def _findings_of(analyses: Sequence[Findings], analysis: str | None) -> Findings:
    """Those of the analysis that the user named, or else of the first."""
    if analysis is None:
        return analyses[0]
    by_name = {findings.name: findings for findings in analyses}
    if not isinstance(analysis, str) or analysis not in by_name:
        raise OptionError(
            f"This result has no analysis {analysis!r}. {suggestion(str(analysis), by_name)}"
        )
    return by_name[analysis]


def analyses_of(result: Result) -> Sequence[Findings]:
    """A result's findings. This is no method, so that users do not see it."""
    return result._analyses


def _unpickled(*packed_analyses: dict[str, Any]) -> Result:
    """Pickles refer to this function by its name and its module, so both must stay."""
    from sfx_duck.results.pickling import unpacked

    return Result(*map(unpacked, packed_analyses))


def _tables_of(analyses: Sequence[Findings]) -> Tables:
    builders: dict[str, Callable[[], ibis.Table]] = {}
    for name, table in _merged_tables(analyses).items():
        builders[name] = in_memory(table)
    for findings in analyses:
        if findings.units is not None:
            builders["units"] = findings.units.to_ibis
    builders["charts"] = lambda: memtable(pa.concat_tables(map(stored_charts, analyses)))
    return Tables(builders)


def _merged_tables(analyses: Sequence[Findings]) -> dict[str, pa.Table]:
    """The tables of all analyses by name. Those that each of them has are made into one."""
    tables = {}
    for findings in analyses:
        tables.update(findings.tables)

    has_several_kinds = len({findings.name for findings in analyses}) > 1
    # The last two belong to the fit, but a run may gather analyses of different fits.
    for name in ("populations", "coefficients", "variation"):
        differs = not all(findings.tables[name].equals(tables[name]) for findings in analyses)
        if differs or (name == "populations" and has_several_kinds):
            tables[name] = _stacked(analyses, name)

    tables["notes"] = pa.concat_tables(findings.tables["notes"] for findings in analyses)
    tables["runs"] = TABLES["runs"].of([findings.record.as_row() for findings in analyses])
    return tables


def _stacked(analyses: Sequence[Findings], name: str) -> pa.Table:
    """Every analysis's table of this name, with a first column that says whose each row is.

    A run may hold `ca` twice, for means and for distributions. Equal tables then stand once.
    """
    labelled: list[pa.Table] = []
    for findings in analyses:
        table = findings.tables[name]
        labels = pa.array([findings.name] * len(table), pa.string())
        table = table.add_column(0, "analysis", labels)
        if not any(table.equals(earlier) for earlier in labelled):
            labelled.append(table)
    return pa.concat_tables(labelled)
