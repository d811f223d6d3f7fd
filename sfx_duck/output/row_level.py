"""Queries with a row for each of the source's rows: `units`, and the weight columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.confidence_sets import FLAGS
from sfx_duck.engine.batch import KEY, UNIT
from sfx_duck.errors import DataError
from sfx_duck.fitting import Fitted
from sfx_duck.output.contents import Query, WeightColumns
from sfx_duck.sample.draws import Multipliers
from sfx_duck.sample.missing import count_if
from sfx_duck.sqltext import double, literal


def _source_columns(fitted: Fitted, wide: bool) -> list[str]:
    """The prefix sfx_ is ours: an earlier run's columns would collide with this one's."""
    row_id, frame = fitted.request.row_id, fitted.frame
    names = [row_id.name] if row_id and not wide else list(frame.engine.source.types)
    return [frame.source_column(name).sql for name in names if not name.lower().startswith("sfx_")]


def check_source(fitted: Fitted) -> None:
    """Rows are matched by position, so after a deletion each would get its neighbour's values."""
    (count,) = fitted.frame.aggregate(["count(*)"])
    if count != fitted.rows.used:
        raise DataError(
            f"The table has changed since the fit: it has {count:,} complete rows, "
            f"not {fitted.rows.used:,}. Call fit again."
        )


def units_query(fitted: Fitted, flags: str, wide: bool = False) -> Query:
    labels = [population.label for population in fitted.study.sample.populations]
    columns = _source_columns(fitted, wide)
    own = [f"{_lookup('flags.population', labels)} AS sfx_population"]
    if fitted.options.taus:
        own.append(f"{_lookup('flags.tau', fitted.options.taus)} AS sfx_tau")
    own += [
        f"flags.sfx_{name}" for name in ("effect", "most", "least", "in_most_set", "in_least_set")
    ]
    rows = fitted.frame.select([*columns, f"{fitted.request.key} AS {KEY}"])
    listed = ", ".join([*(f"keyed.{column}" for column in columns), *own])
    return Query(
        fitted.frame.engine,
        f"SELECT {listed} FROM ({rows}) AS keyed "
        f"JOIN {flags} AS flags ON keyed.{KEY} = flags.{KEY}",
    )


def _lookup(code: str, values: Sequence[Any]) -> str:
    cases = " ".join(f"WHEN {at} THEN {literal(value)}" for at, value in enumerate(values))
    return f"CASE {code} {cases} END"


def unit_counts(fitted: Fitted, flags: str) -> dict[str, dict[str, int]]:
    names = ["least_units", "most_units", "least_set_units", "most_set_units"]
    counts = ", ".join(
        f"{count_if(flag)} AS {name}" for flag, name in zip(FLAGS, names, strict=True)
    )
    found = fitted.frame.engine.fetch(
        f"SELECT population, {counts} FROM {flags} GROUP BY population"
    )
    return {fitted.study.population(row.pop("population")).label: row for row in found.to_pylist()}


def weight_columns(fitted: Fitted) -> WeightColumns:
    request, draws = fitted.request, fitted.study.units.draws
    columns = _source_columns(fitted, wide=False)
    weights = [f"{request.weights.number if request.weights else double(1)} AS sfx_weight"]
    weights += [f"{c.number} AS sfx_w{draw}" for draw, c in enumerate(request.replicates, 1)]
    rows = fitted.study.sample.recipe.numbered([*columns, *weights])
    own = [weight.rsplit(" ", 1)[1] for weight in weights]
    multipliers = None
    if isinstance(draws, Multipliers):
        own.insert(0, UNIT)
        numbered = {f"m{draw}": row for draw, row in enumerate(draws.multipliers[1:], 1)}
        multipliers = pa.table({UNIT: np.arange(draws.units, dtype=np.int32), **numbered})
    sql = f"SELECT {', '.join([*columns, *own])} FROM ({rows}) AS weighted"
    return WeightColumns(Query(fitted.frame.engine, sql), multipliers)
