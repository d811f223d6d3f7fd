"""Create the long tables, add columns that an older release lacked, and comment on everything."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping

from sfx_duck.errors import StoreError, listing
from sfx_duck.sqltext import quote, text
from sfx_duck.store.database import ELSEWHERE, Database
from sfx_duck.store.format import FORMAT_VERSION, MARK, META, RUN_TABLES

_TABLES = RUN_TABLES | {"meta": META}
# Each comment copies its table's whole definition, so thousands would take minutes and gigabytes.
COMMENTED_COLUMNS = 750


def check_tables_are_ours(database: Database) -> None:
    theirs = [n for n in _TABLES if n in database.columns and database.ours.get(n) != "TABLE"]
    if theirs:
        raise StoreError(
            f"The schema sfx of {database.label} has {listing(theirs)}, which sfx-duck did not "
            f"make and will not touch. Rename that, or {ELSEWHERE}."
        )


def create_tables(database: Database) -> bool:
    """Whether anything was missing."""
    changed = False
    if not database.columns:
        database.execute(f"CREATE SCHEMA IF NOT EXISTS {database.schema}")
    for name, table in _TABLES.items():
        present = database.columns.get(name, [])
        absent = {column: own for column, own in table.columns.items() if column not in present}
        definitions = [f"{quote(column)} {kind}" for column, (kind, _) in absent.items()]
        if not present:
            database.execute(f"CREATE TABLE {database.named(name)} ({', '.join(definitions)})")
        for definition in definitions if present else ():
            database.execute(f"ALTER TABLE {database.named(name)} ADD COLUMN {definition}")
        if absent:
            notes = {column: note for column, (_, note) in absent.items()}
            describe(database, "TABLE", name, table.comment, notes)
            database.columns[name], changed = present + list(absent), True
    claim(database)
    return changed


def claim(database: Database) -> None:
    """Touch `meta`: two open transactions then conflict, and cannot both write one run."""
    meta = database.named("meta")
    if database.rows(f"UPDATE {meta} SET format_version = format_version") == [(0,)]:
        database.execute(f"INSERT INTO {meta} (format_version) VALUES ({FORMAT_VERSION})")


def describe(
    database: Database, kind: str, name: str, comment: str, columns: Mapping[str, str]
) -> None:
    """Comment on a table or view, which marks it as ours."""
    named = database.named(name)
    statements = [f"COMMENT ON {kind} {named} IS {text(f'{comment} {MARK}')}"]
    statements += [
        f"COMMENT ON COLUMN {named}.{quote(column)} IS {text(note)}"
        for column, note in itertools.islice(columns.items(), COMMENTED_COLUMNS)
    ]
    database.execute("; ".join(statements))
    database.ours[name] = kind
    database.columns.setdefault(name, list(columns))


def drop(database: Database, name: str | None) -> None:
    """Drop a table or view, if it is still ours."""
    if name is not None and name in database.ours:
        database.execute(f"DROP {database.ours.pop(name)} {database.named(name)}")
        del database.columns[name]


def free_stem(stem: str, names: Callable[[str], list[str]], taken: Collection[str]) -> str:
    """`stem`, or the first of stem_2, stem_3, ... whose names are all unused."""
    stems = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(own for own in stems if not any(name in taken for name in names(own)))
