"""Stored tables as Parquet or CSV files, for tools that cannot open DuckDB."""

from __future__ import annotations

import functools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sfx_duck.analyses.individuals import aggregates_of
from sfx_duck.columns import Column
from sfx_duck.engine.duck import embedded
from sfx_duck.errors import StoreError, listing
from sfx_duck.sqltext import balanced, exactly, literal, quote, text
from sfx_duck.store.destination import Destination
from sfx_duck.store.duck.connecting import translated
from sfx_duck.store.duck.database import RUN, Database
from sfx_duck.store.format import RUN_TABLES, slug
from sfx_duck.store.read import consistently, load_analyses
from sfx_duck.tables.findings import Findings

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = "=+-@\t\r"


@dataclass(frozen=True)
class Exported:
    paths: list[Path]
    neutralised: int  # cells and headers that got an apostrophe
    individual: list[str]  # files that hold single people's values, or would have


@contextmanager
def in_duckdb(source: Destination, run: str | None, row_level: bool) -> Iterator[Database]:
    """The source itself, or a private copy of one run or of all. It spills rather than grow."""
    if run is not None:
        source.require_run(run)
    elif not source.written():
        raise StoreError(f"There are no runs in {source.label}, so there is nothing to export.")
    if isinstance(source, Database):
        yield source
        return
    with embedded(threads=2) as connection:
        copy = Database(connection, stays_open=True)
        copy.create_tables()
        for own in source.written() if run is None else [run]:
            consistently(source, own, functools.partial(_copy, source, copy, own, row_level))
        copy.survey()
        yield copy


def _copy(source: Destination, copy: Database, run: str, row_level: bool) -> None:
    for name in RUN_TABLES:
        copy.overwrite(name, run, source.stored(name, run))
    records = copy.stored("runs", run).to_pydict()
    for name in {*records["units_table"], *records["weights_table"]} & set(source.names):
        if row_level:
            source.copy_rows(name, copy.connection, copy.named(name))
        else:  # Only so that it is named as left out.
            copy.execute(f"CREATE OR REPLACE TABLE {copy.named(name)} AS SELECT 1")


def export(
    database: Database,
    run: str | None,
    folder: Path,
    kind: str,
    replace: bool,
    aggregates_only: bool = False,
) -> Exported:
    """One file per table that has rows, of one run or of all."""
    tables = _queries(database, run)
    personal = _individual_rows(database, run, tables)
    for name, condition in personal.items() if aggregates_only else ():
        tables[name] = f"SELECT * FROM ({tables[name]}) WHERE ({condition}) IS NOT TRUE"
        if not database.rows(f"{tables[name]} LIMIT 1"):
            del tables[name]
    queries = {f"{name}.{kind}": sql for name, sql in tables.items()}
    existing = [name for name in queries if os.path.lexists(folder / name)]
    if existing and not replace:
        raise StoreError(
            f"{str(folder)!r} already has {listing(existing)}. "
            "Choose another folder, or overwrite them with the option replace."
        )
    neutralised = 0
    with translated(f"export to {str(folder)!r}"):
        folder.mkdir(parents=True, exist_ok=True)
        # Moved into place when all are whole, so that a failure leaves no half of a file.
        with tempfile.TemporaryDirectory(dir=folder, prefix=".sfx_") as scratch:
            for name, sql in queries.items():
                target = text(os.path.abspath(os.path.join(scratch, name)))
                if kind == "csv":
                    neutralised += _write_csv(database, sql, target)
                else:
                    database.execute(f"COPY ({sql}) TO {target} (FORMAT parquet)")
            for name in queries:
                os.replace(os.path.join(scratch, name), folder / name)
    paths = [folder / name for name in queries]
    return Exported(paths, neutralised, [f"{name}.{kind}" for name in personal])


def _queries(database: Database, run: str | None) -> dict[str, str]:
    where = "" if run is None else f" WHERE {RUN} = {text(run)}"
    present = [name for name in RUN_TABLES if name in database.columns]
    queries = {name: f"SELECT * FROM {database.named(name)}{where}" for name in present}
    queries = {name: sql for name, sql in queries.items() if database.rows(f"{sql} LIMIT 1")}
    queries["meta"] = f"SELECT * FROM {database.named('meta')}"
    for record in database.stored("runs", run).to_pylist():
        for name in (record["units_table"], record["weights_table"]):
            if name in database.columns:
                # Any program may have written `runs`, so its text is no safe file name.
                is_plain = name.isascii() and name.isidentifier()
                queries[name if is_plain else slug(name)] = f"SELECT * FROM {database.named(name)}"
    return queries


def _individual_rows(database: Database, run: str | None, tables: dict[str, str]) -> dict[str, str]:
    """By table, a condition for the rows that show single people's values, where there are any."""
    found = {name: ["TRUE"] for name in tables if name not in (*RUN_TABLES, "meta")}
    for own in database.written() if run is None else [run]:
        for findings in load_analyses(database.connection, own):
            for name, condition in _withheld(findings).items():
                found.setdefault(name, []).append(f"{RUN} = {text(own)} AND ({condition})")
    conditions = {name: balanced("OR", found[name]) for name in tables if name in found}
    return {
        name: condition
        for name, condition in conditions.items()
        if database.rows(f"SELECT 1 FROM ({tables[name]}) WHERE {condition} LIMIT 1")
    }


def _withheld(findings: Findings) -> dict[str, str]:
    """What a report leaves out of one analysis, and the draws, which repeat its labels."""
    kept, conditions = aggregates_of(findings).tables, {}
    for name, rows in findings.tables.items():
        if name in kept and len(kept[name]) < len(rows):
            keys = [key for key in ("population", "variable", "level") if key in rows.column_names]
            matches = [
                " AND ".join(
                    f"{exactly(k)} IS NOT DISTINCT FROM {literal(v)}" for k, v in row.items()
                )
                for row in kept[name].select(keys).to_pylist()
            ]
            conditions[name] = f"NOT {balanced('OR', matches or ['FALSE'])}"
    repeating = ("charts", "draws") if conditions else ()
    return conditions | dict.fromkeys(repeating, f"analysis = {text(findings.name)}")


def _write_csv(database: Database, sql: str, target: str) -> int:
    starts = ", ".join(map(text, _FORMULA_STARTS))
    items, texts, counts, headers = [], [], [], 0
    for name, kind, *_ in database.rows(f"DESCRIBE {sql}"):
        is_risky = name[0] in _FORMULA_STARTS
        heading, cell = quote("'" * is_risky + name), quote(name)
        headers += is_risky
        if not (Column(name, cell, kind).is_number or kind == "BOOLEAN"):
            is_nested = kind.endswith("]") or kind.startswith(("STRUCT", "MAP"))
            cell = f"CAST({f'to_json({cell})' if is_nested else cell} AS VARCHAR)"
            counts.append(f"count(*) FILTER (WHERE {cell}[1] IN ({starts}))")
            cell = f"CASE WHEN {cell}[1] IN ({starts}) THEN '''' || {cell} ELSE {cell} END"
            texts.append(heading)
        items.append(f"{cell} AS {heading}")
    # Unquoted, 'a;=1' would split into a formula where semicolons separate fields.
    quoting = f", FORCE_QUOTE ({', '.join(texts)})" if texts else ""
    database.execute(
        f"COPY (SELECT {', '.join(items)} FROM ({sql})) TO {target} (FORMAT csv, HEADER{quoting})"
    )
    cells = database.rows(f"SELECT {', '.join(counts)} FROM ({sql})")[0] if counts else ()
    return headers + sum(cells)
