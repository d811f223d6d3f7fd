"""A run's row-level tables: `units`, and the weight columns."""

from __future__ import annotations

import re
from collections.abc import Mapping

from sfx_duck.output.contents import Query, WeightColumns
from sfx_duck.sqltext import quote, scratch_name
from sfx_duck.store.database import Database
from sfx_duck.store.format import row_level_comment, slug
from sfx_duck.store.schema import describe, drop, free_stem


def write_units(database: Database, run: str, units: Query, old: str | None) -> str:
    copy = _copied(database, units)
    drop(database, old)
    name = "units_" + free_stem(slug(run), lambda stem: [f"units_{stem}"], database.columns)
    _publish(database, copy, name, f"Each row's effect and groups in run {run!r}.")
    return name


def weight_parts(name: str) -> list[str]:
    """The weight columns, and the two tables that they are a view of."""
    stem = name.removeprefix("weights_")
    return [name, f"weightrows_{stem}", f"multipliers_{stem}"]


def write_weights(database: Database, run: str, weights: WeightColumns, old: str | None) -> str:
    copy = _copied(database, weights.rows)
    drop_weights(database, old)
    stem = free_stem(slug(run), lambda stem: weight_parts(f"weights_{stem}"), database.columns)
    name, rows, multipliers = weight_parts(f"weights_{stem}")
    comment = f"Each row's weight in every draw of run {run!r}."
    if weights.multipliers is None:
        _publish(database, copy, name, comment)
        return name
    _publish(database, copy, rows, f"Each row's resampling unit in run {run!r}.")
    draws = range(1, weights.multipliers.num_columns)
    with database.viewing(weights.multipliers) as view:
        listed = ", ".join(f"m{draw}" for draw in draws)
        copy = _created(database, f"SELECT sfx_unit, [{listed}] AS sfx_multipliers FROM {view}")
    _publish(database, copy, multipliers, f"Each resampling unit's multipliers in run {run!r}.")
    products = ", ".join(f"sfx_weight * sfx_multipliers[{draw}] AS sfx_w{draw}" for draw in draws)
    database.execute(
        f"CREATE VIEW {database.named(name)} AS SELECT r.*, {products} "
        f"FROM {database.reference(rows)} AS r "
        f"JOIN {database.reference(multipliers)} AS m USING (sfx_unit)"
    )
    _describe(database, "VIEW", name, comment)
    return name


def drop_weights(database: Database, name: str | None) -> None:
    if name is not None:
        for part in [name] if database.ours.get(name) == "TABLE" else weight_parts(name):
            drop(database, part)


def _copied(database: Database, query: Query) -> str:
    """Under a scratch name, because the query may read the very table that it replaces."""
    if getattr(query.engine, "connection", None) is database.connection:
        return _created(database, query.sql)
    types = query.engine.types(query.sql)
    with database.viewing(query.engine.stream(query.sql)) as view:
        return _created(database, with_types(view, types))


def with_types(view: str, types: Mapping[str, str]) -> str:
    """A query on an Arrow stream that restores the types which Arrow turned into text."""
    columns = [
        f"CAST({quote(name)} AS {kind}) AS {quote(name)}"
        if kind.startswith(("ENUM", "UUID", "JSON"))
        else quote(name)
        for name, kind in types.items()
    ]
    return f"SELECT {', '.join(columns)} FROM {view}"


def _created(database: Database, sql: str) -> str:
    name = scratch_name("new")
    database.execute(f"CREATE TABLE {database.named(name)} AS {sql}")
    return name


def _publish(database: Database, copy: str, name: str, comment: str) -> None:
    database.execute(f"ALTER TABLE {database.named(copy)} RENAME TO {quote(name)}")
    _describe(database, "TABLE", name, comment)


def _describe(database: Database, kind: str, name: str, comment: str) -> None:
    columns = [row[0] for row in database.rows(f"DESCRIBE {database.named(name)}")]
    # Where there are too many to comment on, those that explain themselves come last.
    columns.sort(key=lambda c: (bool(re.fullmatch(r"sfx_w\d+", c)), not c.startswith("sfx_")))
    describe(database, kind, name, comment, {c: row_level_comment(c) for c in columns})
