"""The result of an analysis."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sfx_duck.analyses.registry import ANALYSES, TABLES
from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.results.summary import all_notes, summary_html, summary_text
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    import altair as alt


class Tables(Mapping[str, Any]):
    """Ibis tables by name, each made when it is first asked for."""

    def __init__(self, makers: Mapping[str, Callable[[], Any]]) -> None:
        self._makers = makers
        self._made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._makers:
            raise KeyError(f"There is no table {name!r} here, only {listing(self._makers, 20)}.")
        if name not in self._made:
            from sfx_duck.results.shown_table import ShownTable

            self._made[name] = ShownTable(self._makers[name]().op())
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __repr__(self) -> str:
        return f"Ibis tables {listing(self._makers, 20)}"


def in_memory(table: Any) -> Callable[[], Any]:
    def make() -> Any:
        import ibis

        return ibis.memtable(table)

    return make


class Result:
    """One analysis, or all analyses of a stored run. Print it, chart it or write it."""

    def __init__(self, *findings: Findings) -> None:
        self._analyses = sorted(findings, key=lambda own: list(ANALYSES).index(own.name))
        makers = {name: in_memory(table) for name, table in _merged(findings).items()}
        for own in findings:
            if own.units is not None:
                makers["units"] = own.units.to_ibis
        makers["charts"] = lambda: in_memory(_charts(findings))()
        self.tables: Mapping[str, Any] = Tables(makers)

    @property
    def notes(self) -> list[str]:
        """What a reader of these results should know, with the warnings first."""
        return [note.text for note in all_notes(self._analyses)]

    @property
    def warnings(self) -> list[str]:
        """The notes that can change the reading of these results."""
        return [note.text for note in all_notes(self._analyses) if note.is_warning]

    def to_pandas(self, table: str | None = None) -> Any:
        """One of `tables` as a pandas frame. By default the main one, such as `spe`."""
        if table is not None and table not in self.tables:
            raise OptionError(
                f"This result has no table {table!r}. {suggestion(str(table), self.tables)}"
            )
        return self.tables[table or next(iter(self._analyses[0].tables))].to_pandas()

    def __reduce__(self) -> tuple[Any, ...]:
        from sfx_duck.results.pickling import packed

        return _unpickled, tuple(packed(findings) for findings in self._analyses)

    def __repr__(self) -> str:
        return summary_text(self._analyses)

    def _repr_html_(self) -> str:
        return summary_html(self._analyses)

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
    ) -> alt.LayerChart | alt.FacetChart:
        """An Altair chart, which saves as HTML, SVG or PNG with no network.

        columns: none for spe and contrast; for ca, the variables whose means to compare, or the
            one whose distribution to draw; for subpop, the two columns to project on; for
            validate, "tiers" or "gain".
        analysis: which one to draw, where a loaded run holds several. By default spe.
        population: a label or a list of labels. By default all of them.
        facet: True for a panel per population, False for a colour each. By default, colours
            for up to three.
        overlap: for subpop, whether to draw the rows that are in both confidence sets.
        title, x_title, y_title: text; "" for none.
        x_limits, y_limits: (low, high), in the axis's own units.
        width, height: of one panel, in pixels.
        """
        from sfx_duck.analyses.charts import draw
        from sfx_duck.present.charts.options import ChartOptions

        options = ChartOptions(
            columns=columns,
            population=population,
            facet=facet,
            overlap=overlap,
            title=title,
            x_title=x_title,
            y_title=y_title,
            x_limits=x_limits,
            y_limits=y_limits,
            width=width,
            height=height,
        )
        return draw(self._analysis(analysis), options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        aggregates_only: bool = False,
    ) -> None:
        """Write one web page in plain words, which needs no network.

        For several analyses on one page, write them as one run and load that.

        labels: words to show instead of column names, such as {"lnw": "log wage"}.
        aggregates_only: leave out the charts and tables that show single people's values.
        """
        from sfx_duck.results.report.page import report_html

        page = report_html(self._analyses, None, title, labels, aggregates_only)
        try:
            Path(path).write_text(page, encoding="utf-8")
        except OSError as error:
            raise OptionError(
                f"Cannot write the report to {str(path)!r}: {error.strerror}. Name a file in a "
                "folder that exists."
            ) from error

    def write(
        self,
        run: str,
        into: Any = None,
        replace: bool = False,
        *,
        weights: bool = False,
        draws: bool = False,
    ) -> None:
        """Store the tables and charts under the name `run`, whole or not at all.

        into: a DuckDB file or connection, "folder/" for Parquet, an Ibis backend or its URL, or
            a Spark session. By default the data's own database.
        replace: whether to overwrite this analysis of an existing run.
        weights, draws: also store the weight columns, and each quantity's value in every draw.
        """
        from sfx_duck.store.write import write_result

        write_result(self._analyses, run, into, replace, weights, draws)

    def _analysis(self, name: str | None) -> Findings:
        known = {own.name: own for own in self._analyses}
        if name is None:
            return self._analyses[0]
        if not isinstance(name, str) or name not in known:
            raise OptionError(
                f"This result has no analysis {name!r}. {suggestion(str(name), known)}"
            )
        return known[name]


def _unpickled(*analyses: dict[str, Any]) -> Result:
    from sfx_duck.results.pickling import unpacked

    return Result(*map(unpacked, analyses))


def analyses_of(result: Result) -> Sequence[Findings]:
    return result._analyses


def _merged(analyses: Sequence[Findings]) -> dict[str, pa.Table]:
    tables = {name: table for own in analyses for name, table in own.tables.items()}
    for name in ("populations", "coefficients", "variation"):
        parts = {own.name: own.tables[name] for own in analyses}
        # These belong to the fit, but a run may gather analyses of different fits.
        is_shared = name != "populations" and all(t.equals(tables[name]) for t in parts.values())
        if len(parts) > 1 and not is_shared:
            tables[name] = pa.concat_tables(
                table.add_column(0, "analysis", pa.array([analysis] * len(table), pa.string()))
                for analysis, table in parts.items()
            )
    tables["notes"] = pa.concat_tables(own.tables["notes"] for own in analyses)
    return tables | {"runs": TABLES["runs"].of([own.record.as_row() for own in analyses])}


def _charts(analyses: Sequence[Findings]) -> pa.Table:
    from sfx_duck.analyses.charts import stored_charts

    return pa.concat_tables(stored_charts(own) for own in analyses)
