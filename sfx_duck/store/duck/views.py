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

from sfx_duck.sqltext import literal, quote, script, text, with_binary_collation
from sfx_duck.store.duck.conditions import EXACT_RUN, in_run
from sfx_duck.store.format import RUN_TABLES, column_comments_of
from sfx_duck.store.run_info import RUN_INFO, run_info_view
from sfx_duck.store.views import View, dashboard_views, fills_table_sql, plain_view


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

# Runs of one comparison each stand side by side, whichever values they compare.
_COMPARISON_OF_ARMS = "The two arms that are compared; NULL for the runs that have one comparison."

_PAPER_VIEWS = ("paper_ape", "paper_spe", "paper_means", "paper_differences")


def write_views(schema: ViewSchema, changed_tables: Collection[str], rewrite_all: bool) -> None:
    """Create the views that are missing, and write again those that are out of date.

    `rewrite_all` is for when tables have gained columns. A user's object is never replaced.
    """

    def needs_writing(view: str, is_outdated: bool = False) -> bool:
        if view not in schema.names:
            return True
        return schema.is_ours(view) and schema.is_view(view) and (rewrite_all or is_outdated)

    table_names = {table: schema.name_in_view(table) for table in RUN_TABLES}
    views = dashboard_views(table_names)
    for name in _PAPER_VIEWS:
        views[name] = plain_view(name, table_names)
    views[RUN_INFO] = run_info_view(table_names["runs"], table_names["notes"], key="run COLLATE C")
    for name, view in views.items():
        if needs_writing(name):
            _create_view(schema, name, view)
    for table in _COMPARISONS:
        if needs_writing(f"compare_{table}", is_outdated=table in changed_tables):
            _write_comparison(schema, table)
    if needs_writing("paper_subpop", is_outdated="subpop_stats" in changed_tables):
        _write_paper_subpop(schema)


def _write_comparison(schema: ViewSchema, table: str) -> None:
    """The view `compare_<table>`, with two columns for each recent run."""
    keys, estimate, standard_error = _COMPARISONS[table]
    runs = _runs_with_rows(schema, table)[-_MAX_COMPARED_RUNS:]
    # Programs may take all columns after the keys for runs, so this one comes only with arms.
    of_arms = {"comparison": _COMPARISON_OF_ARMS} if _has_arms(schema, runs) else {}
    pivot = _Pivot(_comments_on(table, keys) | of_arms)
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
        columns=", ".join([*key_columns, *pivot.columns, *of_arms]),
        table=schema.name_in_view(table),
        run_names=", ".join(map(text, runs)) if runs else "NULL",
        key_positions=", ".join(map(str, key_positions)),
    )
    _create_view(schema, f"compare_{table}", View(sql, pivot.column_comments))


def _write_paper_subpop(schema: ViewSchema) -> None:
    """The view `paper_subpop`, with a column for each variable of the latest `subpop`."""
    runs = _runs_with_rows(schema, "subpop_stats")
    latest_run = runs[-1] if runs else None
    variables = schema.read_rows("subpop_stats", latest_run)["variable"].to_pylist()
    key_comments = _comments_on("subpop_stats", ["run", "population", "affected"])
    key_comments["statistic"] = "Min, 1st Quartile, Median, Mean, 3rd Quartile or Max."
    pivot = _Pivot(key_comments | _comments_on("subpop_stats", ["comparison"]))
    for variable in dict.fromkeys(variables):
        is_variable = f"{with_binary_collation('variable')} = {text(variable)}"
        pivot.add_column(variable, "amount", is_variable, f"The statistic of {variable!r}.")
    sql = script("views/paper_subpop").format(
        columns=", ".join([*key_comments, *pivot.columns, "comparison"]),
        subpop_stats=schema.name_in_view("subpop_stats"),
        run=literal(latest_run),
    )
    _create_view(schema, "paper_subpop", View(sql, pivot.column_comments))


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


def _has_arms(schema: ViewSchema, runs: list[str]) -> bool:
    """Whether any of these runs has several comparisons."""
    with_arms = schema.fetch(
        f"SELECT run FROM {schema.qualified('runs')} WHERE has_several_comparisons"
    )
    return any(run in runs for (run,) in with_arms)


def _runs_with_rows(schema: ViewSchema, table: str) -> list[str]:
    """The runs that have rows in a table, oldest first."""
    rows = schema.fetch(
        f"SELECT run FROM {schema.qualified('runs')} WHERE {fills_table_sql(table)} "
        f"AND {EXACT_RUN} IN (SELECT run FROM {schema.qualified(table)}) ORDER BY written_at"
    )
    return [run for (run,) in rows]


def _comments_on(table: str, columns: list[str]) -> dict[str, str]:
    comments = column_comments_of(RUN_TABLES[table])
    return {column: comments[column] for column in columns}


def _create_view(schema: ViewSchema, name: str, view: View) -> None:
    schema.execute(f"CREATE OR REPLACE VIEW {schema.qualified(name)} AS\n{view.sql}")
    schema.set_comments("VIEW", name, view.comment, view.column_comments)
