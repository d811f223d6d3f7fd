"""The stored format, which is the same on every destination.

There are two kinds of table in the schema, which is `sfx` unless the user names another:

- A *long table*, such as `spe` or `runs`, holds the rows of all runs and has a column `run`.
- A *row-level table*, such as `units_<run>`, belongs to one run and has a row for each row of
  the user's data.

The schema may also hold the user's own tables. A table, view or macro is *ours* only if its
comment ends with `OWNERSHIP_TAG`, and nothing else is ever changed.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from sfx_duck.analyses.registry import TABLES
from sfx_duck.errors import OptionError, StoreError
from sfx_duck.tables.definitions import ANALYSIS, ROW_LEVEL_COMMENTS, SHARED_TABLES, Table

# Raised only when old readers would misread. Adding a column does not raise it.
FORMAT_VERSION = 1
OWNERSHIP_TAG = "Made by sfx-duck."

# An extra column of the long tables in Spark and the Ibis backends. It holds the run's name in
# plain lower-case letters (see `names.slug`).
RUN_KEY = "run_key"

MAX_RUN_NAME_LENGTH = 200
# Unicode's categories of control characters and of lone surrogates.
_UNPRINTABLE_CATEGORIES = ("Cc", "Cs")

# Long tables that describe the fit, so that all analyses of a run share their rows.
PER_RUN = ("coefficients", "variation", "scoring")
# Long tables that any analysis adds rows to, which therefore have a column `analysis`.
# Every table that is in neither list belongs to one analysis.
PER_ANALYSIS = ("runs", *(name for name in SHARED_TABLES if name not in PER_RUN))


def _stored_definition(name: str, table: Table) -> Table:
    """A result's table, with the columns that say which run and analysis a row belongs to."""
    columns = {"run": ("VARCHAR", "The name that the run was written under.")}
    if name == "draws":
        columns["analysis"] = ("VARCHAR", "The analysis that made it; NULL for a coefficient.")
    elif name in PER_ANALYSIS:
        columns.update(ANALYSIS)
    columns.update(table.columns)
    # `runs` has its own column `interest`, as it has one for every option.
    if name in PER_ANALYSIS and name != "runs":
        columns["interest"] = ("VARCHAR", "Under ca, moment or dist: a run can hold both.")
    if "comparison" in columns:
        # It is newer than `interest`, and programs may read columns by position.
        columns["comparison"] = columns.pop("comparison")
    return Table(table.comment, columns)


RUN_TABLES = {name: _stored_definition(name, table) for name, table in TABLES.items()}
META = Table(
    "The version of this schema's format.",
    {"format_version": ("BIGINT", "A reader refuses a version newer than it knows.")},
)
# All tables that a first write creates.
LONG_TABLES = RUN_TABLES | {"meta": META}


def tagged(comment: str) -> str:
    """The comment as it is stored, which makes its table, view or macro ours."""
    return f"{comment} {OWNERSHIP_TAG}"


def is_tagged(comment: str) -> bool:
    """Whether the object with this stored comment is ours."""
    return comment.endswith(OWNERSHIP_TAG)


def check_run_name(run: Any) -> None:
    """Raise OptionError unless `run` can name a run."""
    if not _is_run_name(run):
        raise OptionError(
            f"A run's name is one line of text, of at most {MAX_RUN_NAME_LENGTH} characters, "
            f"not {run!r:.80}."
        )


def _is_run_name(run: Any) -> bool:
    if not isinstance(run, str) or not run.strip() or len(run) > MAX_RUN_NAME_LENGTH:
        return False
    return all(unicodedata.category(letter) not in _UNPRINTABLE_CATEGORIES for letter in run)


def check_version(stored_version: int | None, where: str) -> None:
    """Raise StoreError if the runs in the destination labelled `where` have a newer format."""
    if stored_version is not None and stored_version > FORMAT_VERSION:
        raise StoreError(
            f"The runs in {where} have format version {stored_version}, and this release of "
            f"sfx-duck knows only version {FORMAT_VERSION}. Upgrade sfx-duck, or use another "
            "database."
        )


def column_comments_of(table: Table) -> dict[str, str]:
    """The comment on each column of a long table."""
    return {column: comment for column, (_, comment) in table.columns.items()}


def row_level_comments(columns: list[str]) -> dict[str, str]:
    """The comment on each of these columns of a row-level table."""
    comments = {}
    for column in columns:
        if weight_column := re.fullmatch(r"sfx_w(\d+)", column):
            comments[column] = f"The row's weight in draw {weight_column[1]}."
        else:
            comments[column] = ROW_LEVEL_COMMENTS.get(column, "Copied from the source.")
    return comments


def no_rows(name: str) -> pa.Table:
    """The long table of this name, with all of its columns and no rows."""
    return LONG_TABLES[name].of([])


def with_columns_of(
    table: Table, rows: pa.Table, constants: Mapping[str, Any] | None = None
) -> pa.Table:
    """`rows` with exactly the columns and types of `table`, matched by name.

    Other columns are left out. One that `rows` lacks is filled from `constants`, or with NULL.
    This is how the rows of an older or a newer release are read.
    """
    constants = constants or {}
    schema = table.of([]).schema
    columns = []
    for field in schema:
        if field.name in rows.column_names:
            columns.append(rows[field.name].cast(field.type))
        else:
            constant = pa.scalar(constants.get(field.name), field.type)
            columns.append(pa.repeat(constant, len(rows)))
    return pa.Table.from_arrays(columns, schema=schema)
