"""The views that more than one kind of destination has, and their translation from DuckDB's SQL.

Each is a template in `sql/views/`. Its first line is the view's comment, and a column's comment is
beside the column.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.sqltext import literal, quote, script, text
from sfx_duck.store.format import RUN_TABLES, column_comments_of

# A column's name, quoted or bare, and the comment that follows it after two spaces.
_COLUMN_AND_COMMENT = r'("[^"]+"|\w+),?  -- (.*)'


class View(NamedTuple):
    """A view's query in DuckDB's SQL, and the comments on its columns."""

    sql: str
    column_comments: Mapping[str, str]

    @classmethod
    def of(cls, sql: str) -> View:
        """From a query that has its columns' comments in it."""
        column_comments = {}
        for name, comment in re.findall(_COLUMN_AND_COMMENT, sql):
            column_comments[name.strip('"')] = comment
        return cls(sql, column_comments)

    @property
    def comment(self) -> str:
        """The comment on the view itself."""
        return self.sql.splitlines()[0].removeprefix("-- ")

    def sql_in(self, dialect: str) -> str:
        """The query in another of sqlglot's dialects.

        Every name is quoted, as our tables' columns are. Snowflake and Oracle would otherwise look
        for it in capitals.
        """
        import sqlglot
        from sqlglot import exp

        query = sqlglot.parse_one(self.sql, read="duckdb")
        # Only DuckDB needs to be told to compare runs' names letter for letter.
        for collated in list(query.find_all(exp.Collate)):
            collated.replace(collated.this)
        return query.sql(dialect, comments=False, identify=True)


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


def plain_view(name: str, table_names: Mapping[str, str]) -> View:
    """A view whose template needs only `table_names`: how it refers to each long table."""
    return View.of(script(f"views/{name}").format(**table_names))


def dashboard_views(table_names: Mapping[str, str]) -> dict[str, View]:
    """Each `latest_<table>` and `clear_traits`, by name."""
    views = {}
    for name, table in _LATEST_VIEWS.items():
        column_comments = column_comments_of(RUN_TABLES[table])
        sql = script("views/latest").format(
            name=table,
            columns=", ".join(map(quote, column_comments)),
            table=table_names[table],
            runs=table_names["runs"],
            fills_table=fills_table_sql(table),
        )
        views[name] = View(sql, column_comments)
    views["clear_traits"] = plain_view("clear_traits", table_names)
    return views


def fills_table_sql(table: str) -> str:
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
