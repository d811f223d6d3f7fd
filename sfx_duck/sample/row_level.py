"""Queries with a row for each of the source's rows.

They read the source again, and match its rows to the fit's by position or row_id. That is right
only while the rows are those that were fitted, so each query compares their checksum.
"""

from __future__ import annotations

import functools

from sfx_duck.columns import Column
from sfx_duck.engine.base import CHANGED
from sfx_duck.engine.batch import KEY, PSU
from sfx_duck.engine.queries import Query, WeightColumns
from sfx_duck.errors import DataError
from sfx_duck.sample.implicates import imputations_of
from sfx_duck.sample.resampling.draws import Draws, Multipliers
from sfx_duck.sample.sample import Sample
from sfx_duck.sqltext import double, text


def _source_columns(sample: Sample, wide: bool) -> list[Column]:
    """The prefix sfx_ is ours: an earlier run's columns would collide with this one's."""
    row_id, resolver = sample.roles.row_id, sample.roles.resolver
    names = [row_id.name] if row_id and not wide else resolver.source_names
    if imputations := imputations_of(sample.selection):
        names = [name for name in names if name not in imputations.side_by_side]
    return [resolver.source_column(name) for name in names if not name.lower().startswith("sfx_")]


def _is_unchanged(sample: Sample) -> str:
    """An aggregate over the complete rows."""
    return f"count(*) = {sample.completeness.used} AND sum({sample.mark}) = {sample.checksum}"


def check_source(sample: Sample) -> None:
    count, is_unchanged = sample.selection.aggregate(["count(*)", _is_unchanged(sample)])
    if count != sample.completeness.used:
        raise DataError(
            f"The table has changed since the fit: it has {count:,} complete rows, "
            f"not {sample.completeness.used:,}. Call fit again."
        )
    if not is_unchanged:
        raise DataError(CHANGED)


def _guarded(sample: Sample, select: str) -> Query:
    """A lazy table may run at any later time, so the query itself fails on a changed source."""
    verdict = f"CASE WHEN {_is_unchanged(sample)} THEN TRUE ELSE error({text(CHANGED)}) END"
    sql = f"{select} WHERE ({sample.selection.select([verdict])})"
    return Query(sample.engine, sql, functools.partial(check_source, sample))


def joined_to_source(sample: Sample, table: str, items: list[str], wide: bool) -> Query:
    """`items` of a temporary `table` with a KEY, which they call `own`, beside the source's row.

    Under a row_id that column stands for the row, unless `wide`.
    """
    columns = _source_columns(sample, wide)
    names = [column.sql for column in columns]
    rows = sample.selection.including(columns).select([*names, f"{sample.roles.key} AS {KEY}"])
    listed = ", ".join([*(f"keyed.{name}" for name in names), *items])
    sql = f"SELECT {listed} FROM ({rows}) AS keyed JOIN {table} AS own ON keyed.{KEY} = own.{KEY}"
    if not wide:
        return _guarded(sample, sql)
    # A chart reads these at once, in several queries, for which one check will do.
    check_source(sample)
    return Query(sample.engine, sql)


def weight_columns(sample: Sample, draws: Draws) -> WeightColumns:
    roles, columns = sample.roles, _source_columns(sample, wide=False)
    names = [column.sql for column in columns]
    weights = {"sfx_weight": roles.weights.number if roles.weights else double(1)}
    weights |= {f"sfx_w{draw}": own.number for draw, own in enumerate(roles.replicates, 1)}
    items = [*names, *(f"{sql} AS {name}" for name, sql in weights.items())]
    rows = sample.numbered(items, columns)
    multipliers = draws.multipliers[1:] if isinstance(draws, Multipliers) else None
    listed = ", ".join([*names, *[PSU] * (multipliers is not None), *weights])
    return WeightColumns(
        _guarded(sample, f"SELECT {listed} FROM ({rows}) AS weighted"), multipliers
    )
