"""Queries with a row for each of the source's rows, such as its effect or its weights.

They read the source again, and match its rows to the fit's by position or row_id. That is right
only while the rows are those that were fitted, so each query compares their checksum. A
source that was copied from another system keeps the fitted rows, whatever becomes of the original.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace

from sfx_duck.columns import Column
from sfx_duck.engine.base import TABLE_CHANGED
from sfx_duck.engine.batch import KEY, PSU
from sfx_duck.engine.queries import Query, WeightColumns
from sfx_duck.errors import DataError
from sfx_duck.sample.implicates import imputations_of
from sfx_duck.sample.resampling.draws import Draws, Multipliers
from sfx_duck.sample.sample import Sample
from sfx_duck.sqltext import double, text


def check_source(sample: Sample) -> None:
    """Raise an error if the source's rows are not those that were fitted."""
    count, is_unchanged = sample.selection.aggregate(["count(*)", _is_unchanged_sql(sample)])
    if count != sample.completeness.used:
        raise DataError(
            f"The table has changed since the fit: it has {count:,} complete rows, "
            f"not {sample.completeness.used:,}. Call fit again."
        )
    if not is_unchanged:
        raise DataError(TABLE_CHANGED)


def joined_to_source(
    sample: Sample, table: str, items: list[str], wide: bool, drawn: Sequence[str] | None = None
) -> Query:
    """The source's columns, and beside them `items` of a temporary `table` that has a KEY.

    `items` are SQL, and refer to the table by the alias `kept`. Under a row_id, that column alone
    stands for the source's row, unless `wide`. If a chart says which columns are `drawn`, no others
    are fetched from another system.
    """
    columns = _source_columns(sample, wide, drawn)
    names = [column.sql for column in columns]
    keyed = sample.selection.including(columns).select([*names, f"{sample.roles.key} AS {KEY}"])
    selected = [f"keyed.{name}" for name in names] + items
    sql = (
        f"SELECT {', '.join(selected)} FROM ({keyed}) AS keyed "
        f"JOIN {table} AS kept ON keyed.{KEY} = kept.{KEY}"
    )
    if not wide:
        return _guarded_query(sample, sql)
    # A chart reads the wide rows at once, in several queries, for which one check will do.
    check_source(sample)
    return Query(sample.engine, sql)


def weight_columns(sample: Sample, draws: Draws) -> WeightColumns:
    """Each row's sampling weight, and what gives its weight in each draw.

    That is either its replicate weights, or its PSU beside the PSUs' multipliers.
    """
    roles = sample.roles
    noted = len(sample.engine.later_notes)
    columns = _source_columns(sample, wide=False)
    # No analysis is under way, in whose notes these could go.
    for note in sample.engine.later_notes[noted:]:
        warnings.warn(note.text, stacklevel=2)
    names = [column.sql for column in columns]
    weights = {"sfx_weight": roles.weights.number if roles.weights else double(1)}
    for draw, replicate in enumerate(roles.replicates, start=1):
        weights[f"sfx_w{draw}"] = replicate.number
    weight_items = [f"{sql} AS {name}" for name, sql in weights.items()]
    rows = sample.select_with_psus(names + weight_items, columns)

    if isinstance(draws, Multipliers):
        multipliers = draws.multipliers[1:]  # draw 0 is the sample itself
        selected = [*names, PSU, *weights]
    else:
        multipliers = None
        selected = [*names, *weights]
    query = _guarded_query(sample, f"SELECT {', '.join(selected)} FROM ({rows}) AS weighted")
    return WeightColumns(query, multipliers)


def _source_columns(sample: Sample, wide: bool, drawn: Sequence[str] | None = None) -> list[Column]:
    """The columns that show which row is meant: the row_id if there is one, or else all."""
    row_id, resolver = sample.roles.row_id, sample.roles.resolver
    names = [row_id.name] if row_id and not wide else resolver.source_names
    imputations = imputations_of(sample.selection)
    if imputations:
        names = [name for name in names if name not in imputations.side_by_side]
    # The prefix sfx_ is ours: an earlier run's columns would collide with this one's.
    names = [name for name in names if not name.lower().startswith("sfx_")]
    engine = sample.engine
    if drawn is not None:
        asked = {str(name).lower() for name in drawn}
        names = [name for name in names if engine.is_at_hand(name) or name.lower() in asked]
    # Without `reads` a query takes them as they are, even if some rows were not found again.
    return [replace(resolver.source_column(name), reads=()) for name in engine.readable(names)]


def _is_unchanged_sql(sample: Sample) -> str:
    """An aggregate over the complete rows that is true if they are those that were fitted."""
    same_count = f"count(*) = {sample.completeness.used}"
    return f"{same_count} AND sum({sample.row_hash_sql}) = {sample.checksum}"


def _guarded_query(sample: Sample, select: str) -> Query:
    """A query that fails by itself on a changed source, since a lazy table may run at any time."""
    verdict = (
        f"CASE WHEN {_is_unchanged_sql(sample)} THEN TRUE ELSE error({text(TABLE_CHANGED)}) END"
    )
    sql = f"{select} WHERE ({sample.selection.select([verdict])})"
    return Query(sample.engine, sql, functools.partial(check_source, sample))
