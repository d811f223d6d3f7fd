"""The views that a DuckDB destination offers to dashboards and to plain SQL clients.

- `latest_<table>` shows a table's rows in the run that last wrote any.
- `compare_<table>` shows the most recent runs side by side.
- `paper_<table>` has the layout of one of the paper's tables.
- `clear_traits` and `run_info` summarise the runs.

Each is a template in `sql/views/`, whose first line is the view's comment. Most are created once.
Those with a column for each run or variable are written again whenever their table changes.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.sqltext import literal, quote, script, text, with_binary_collation
from sfx_duck.store.duck.conditions import EXACT_RUN, in_run
from sfx_duck.store.format import RUN_TABLES, column_comments_of
from sfx_duck.store.run_info import RUN_INFO, comments_in, run_info_sql


class ViewSchema(Protocol):
    """What the views need from the DuckDB schema that they are stored in."""

    @property
    def names(self) -> Collection[str]:
        """Of all its tables and views."""

    def is_ours(self, name: str | None) -> bool:
        """Whether sfx-duck made the object, and so may replace it."""

    def is_view(self, name: str) -> bool: ...

    def qualified(self, name: str) -> str:
        """An object's full name, for use in a statement."""

    def name_in_view(self, name: str) -> str:
        """A table's name, for use within a view's definition."""

    def execute(self, sql: str) -> Any: ...

    def fetch(self, sql: str) -> list[tuple[Any, ...]]: ...

    def read_rows(self, name: str, run: str | None) -> pa.Table:
        """One run's rows of a table or, with None, all runs'."""

    def set_comments(
        self, kind: str, name: str, comment: str, column_comments: Mapping[str, str]
    ) -> None: ...


class _Comparison(NamedTuple):
    """The columns of a table that its view `compare_<table>` shows."""

    keys: list[str]  # identify a row across runs
    estimate: str
    standard_error: str


_MAX_COMPARED_RUNS = 25
_COMPARISONS = {
    "spe": _Comparison(["population", "u"], "estimate", "se"),
    "ape": _Comparison(["population"], "estimate", "se"),
    "ca_moments": _Comparison(["population", "variable", "level"], "diff", "diff_se"),
}
# Rounded, so that numpy's 0.30000000000000004 lines up with 0.3.
_KEY_EXPRESSIONS = {"u": "round(u, 10)"}

# Views whose templates need only the names of tables.
_PLAIN_VIEWS = ("clear_traits", "paper_ape", "paper_spe", "paper_means", "paper_differences")


def _analysis_of_each_table() -> dict[str, str]:
    """For each table that only one analysis makes, the name of that analysis."""
    analysis_of = {}
    for name, analysis in ANALYSES.items():
        for table in analysis.tables:
            analysis_of[table] = name
    return analysis_of


_ANALYSIS_OF = _analysis_of_each_table()
# The table that each `latest_` view shows.
_LATEST_VIEWS = {f"latest_{table}": table for table in (*_ANALYSIS_OF, "variation", "notes")}
_LATEST_VIEWS["latest_run"] = "runs"


def write_views(schema: ViewSchema, changed_tables: Collection[str], rewrite_all: bool) -> None:
    """Create the views that are missing, and write again those that are out of date.

    `rewrite_all` is for when tables have gained columns. A user's object is never replaced.
    """

    def needs_writing(view: str, is_outdated: bool = False) -> bool:
        if view not in schema.names:
            return True
        return schema.is_ours(view) and schema.is_view(view) and (rewrite_all or is_outdated)

    table_names = {table: schema.name_in_view(table) for table in RUN_TABLES}
    for view, table in _LATEST_VIEWS.items():
        if needs_writing(view):
            _write_latest(schema, view, table)
    for view in _PLAIN_VIEWS:
        if needs_writing(view):
            sql = script(f"views/{view}").format(**table_names)
            _create_view(schema, view, sql, comments_in(sql).columns)
    if needs_writing(RUN_INFO):
        sql = run_info_sql(table_names["runs"], table_names["notes"], key="run COLLATE C")
        _create_view(schema, RUN_INFO, sql, comments_in(sql).columns)
    for table in _COMPARISONS:
        if needs_writing(f"compare_{table}", is_outdated=table in changed_tables):
            _write_comparison(schema, table)
    if needs_writing("paper_subpop", is_outdated="subpop_stats" in changed_tables):
        _write_paper_subpop(schema)


def _write_latest(schema: ViewSchema, view: str, table: str) -> None:
    column_comments = column_comments_of(RUN_TABLES[table])
    sql = script("views/latest").format(
        name=table,
        columns=", ".join(map(quote, column_comments)),
        table=schema.name_in_view(table),
        runs=schema.name_in_view("runs"),
        fills_table=_fills_table_sql(table),
    )
    _create_view(schema, view, sql, column_comments)


def _write_comparison(schema: ViewSchema, table: str) -> None:
    """The view `compare_<table>`, with two columns for each recent run."""
    keys, estimate, standard_error = _COMPARISONS[table]
    runs = _runs_with_rows(schema, table)[-_MAX_COMPARED_RUNS:]
    pivot = _Pivot(_comments_on(table, keys))
    for run in runs:
        pivot.add_column(run, estimate, in_run(run), f"{estimate} in run {run!r}.")
        pivot.add_column(
            f"{run}_se", standard_error, in_run(run), f"{standard_error} in run {run!r}."
        )
    key_columns = [f"{_KEY_EXPRESSIONS.get(key, key)} AS {key}" for key in keys]
    key_positions = range(1, len(keys) + 1)
    sql = script("views/compare").format(
        name=table,
        estimate=estimate,
        columns=", ".join(key_columns + pivot.columns),
        table=schema.name_in_view(table),
        run_names=", ".join(map(text, runs)) if runs else "NULL",
        key_positions=", ".join(map(str, key_positions)),
    )
    _create_view(schema, f"compare_{table}", sql, pivot.column_comments)


def _write_paper_subpop(schema: ViewSchema) -> None:
    """The view `paper_subpop`, with a column for each variable of the latest `subpop`."""
    runs = _runs_with_rows(schema, "subpop_stats")
    latest_run = runs[-1] if runs else None
    variables = schema.read_rows("subpop_stats", latest_run)["variable"].to_pylist()
    key_comments = _comments_on("subpop_stats", ["run", "population", "affected"])
    key_comments["statistic"] = "Min, 1st Quartile, Median, Mean, 3rd Quartile or Max."
    pivot = _Pivot(key_comments)
    for variable in dict.fromkeys(variables):
        is_variable = f"{with_binary_collation('variable')} = {text(variable)}"
        pivot.add_column(variable, "amount", is_variable, f"The statistic of {variable!r}.")
    sql = script("views/paper_subpop").format(
        columns=", ".join([*key_comments, *pivot.columns]),
        subpop_stats=schema.name_in_view("subpop_stats"),
        run=literal(latest_run),
    )
    _create_view(schema, "paper_subpop", sql, pivot.column_comments)


class _Pivot:
    """Columns that are headed by users' text, such as the names of runs.

    They are written out, since a view cannot PIVOT on values that it does not list.
    """

    def __init__(self, key_comments: Mapping[str, str]) -> None:
        self.column_comments = dict(key_comments)  # of the keys, and of the added columns
        self.columns: list[str] = []  # the added columns, as SQL

    def add_column(self, heading: str, value: str, condition: str, comment: str) -> None:
        """Add a column that shows `value` from the one row of each group that meets `condition`."""
        name = self._free_name(heading)
        self.column_comments[name] = comment
        self.columns.append(f"max({value}) FILTER (WHERE {condition}) AS {quote(name)}")

    def _free_name(self, heading: str) -> str:
        """The heading as a column's name, with _2, _3, ... if it is taken in any letter case."""
        taken = {name.lower() for name in self.column_comments}
        # An identifier can neither hold a NUL nor be empty.
        wanted = heading.replace("\0", " ") if heading else "_"
        name = wanted
        number = 1
        while name.lower() in taken:
            number += 1
            name = f"{wanted}_{number}"
        return name


def _runs_with_rows(schema: ViewSchema, table: str) -> list[str]:
    """The runs that have rows in a table, oldest first."""
    rows = schema.fetch(
        f"SELECT run FROM {schema.qualified('runs')} WHERE {_fills_table_sql(table)} "
        f"AND {EXACT_RUN} IN (SELECT run FROM {schema.qualified(table)}) ORDER BY written_at"
    )
    return [run for (run,) in rows]


def _fills_table_sql(table: str) -> str:
    """A condition on `runs` that holds for the analyses that give this table rows."""
    if table not in _ANALYSIS_OF:
        return "TRUE"
    analysis = _ANALYSIS_OF[table]
    condition = f"analysis = {text(analysis)}"
    only_with = ANALYSES[analysis].tables[table].only_with
    if only_with is not None:
        option, value = only_with
        condition += f" AND {option} = {literal(value)}"
    return condition


def _comments_on(table: str, columns: list[str]) -> dict[str, str]:
    comments = column_comments_of(RUN_TABLES[table])
    return {column: comments[column] for column in columns}


def _create_view(
    schema: ViewSchema, view: str, sql: str, column_comments: Mapping[str, str]
) -> None:
    schema.execute(f"CREATE OR REPLACE VIEW {schema.qualified(view)} AS\n{sql}")
    comment = sql.splitlines()[0].removeprefix("-- ")
    schema.set_comments("VIEW", view, comment, column_comments)
