"""A stored run as a result again."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sfx_duck.engine.base import Source
from sfx_duck.engine.duck import DuckEngine, arrow_reader, embedded
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import StoreError
from sfx_duck.output.contents import Contents, Query, WeightColumns
from sfx_duck.output.result import Result
from sfx_duck.output.tables import TABLES
from sfx_duck.sqltext import scratch_name, text
from sfx_duck.store.database import Database, connection_in, reading
from sfx_duck.store.format import OWN_TABLES, check_run_name, conformed
from sfx_duck.store.row_tables import weight_parts, with_types

_THREADS = 2


def load(database: Any, run: str) -> Result:
    """A stored run, with its tables, summary and charts.

    database: a path, a DuckDB connection or an Ibis DuckDB backend. A file is closed again at
        once, and reopened for a moment when the row-level `units` are first used.
    """
    return Result(*load_analyses(database, run))


def load_analyses(source: Any, run: str) -> list[Contents]:
    check_run_name(run)
    with reading(source) as database:
        database.require_run(run)
        home = connection_in(source)
        runs = conformed(database.stored("runs", run), TABLES["runs"]).to_pylist()
        records = {record["analysis"]: record for record in runs}
        source = database.path if home is None else home
        return [
            _StoredAnalysis(source, run, records[name]).contents(database, home)
            for name in OWN_TABLES
            if name in records
        ]


class _StoredAnalysis:
    def __init__(self, source: Any, run: str, record: dict[str, Any]) -> None:
        self._source, self._run, self._record = source, run, record
        self._analysis = record["analysis"]

    def contents(self, database: Database, home: Any) -> Contents:
        record = self._record
        absent = "ca_moments" if record["interest"] == "dist" else "ca_dist"
        names = [name for name in OWN_TABLES[self._analysis] if name != absent]
        tables = {
            name: self._rows(database, name)
            for name in (*names, "populations", "coefficients", "charts")
        }
        scoring = self._rows(database, "scoring")
        has_draws = "draws" in database.columns and database.rows(
            f"SELECT 1 FROM {database.named('draws')} WHERE run = {text(self._run)} LIMIT 1"
        )
        units = record["units_table"]
        return Contents(
            record=record,
            tables=tables,
            home=home,
            units=self._query(database, units) if units in database.columns else None,
            scoring=(lambda: scoring) if len(scoring) else None,
            draws=self._draws if has_draws else None,
            weights=self._weights if record["weights_table"] in database.columns else None,
        )

    def _rows(self, database: Database, name: str) -> pa.Table:
        rows = database.stored(name, self._run)
        if "analysis" in rows.column_names:
            rows = rows.filter(pc.fill_null(pc.equal(rows["analysis"], self._analysis), True))
        return conformed(rows, TABLES[name])

    @contextmanager
    def reopened(self) -> Iterator[Database]:
        with reading(self._source) as database:
            records = database.stored("runs", self._run).to_pylist()
            if not any(own["created_at"] == self._record["created_at"] for own in records):
                raise StoreError(
                    f"Run {self._run!r} was replaced or dropped after it was loaded. Load it again."
                )
            yield database

    def _draws(self) -> pa.Table:
        with self.reopened() as database:
            return self._rows(database, "draws")

    def _weights(self) -> WeightColumns:
        name, rows, multipliers = weight_parts(self._record["weights_table"])
        with self.reopened() as database:
            if self._record["replicate_weights"]:
                return WeightColumns(self._query(database, name), None)
            draws = range(1, self._record["draws"] + 1)
            listed = ", ".join(f"sfx_multipliers[{draw}] AS m{draw}" for draw in draws)
            wide = database.arrow(f"SELECT sfx_unit, {listed} FROM {database.named(multipliers)}")
            return WeightColumns(self._query(database, rows), wide)

    def _query(self, database: Database, name: str) -> Query:
        workers = Workers(_THREADS, progress=False)
        if connection_in(self._source) is None:
            engine: DuckEngine = _CopyOnFirstUse(self, name, workers)
        else:
            engine = DuckEngine(self._source, workers)
            engine.source = Source(f"SELECT * FROM {database.named(name)}", name)
        return Query(engine, engine.source.sql)


class _CopyOnFirstUse(DuckEngine):
    """A lazy table needs a live connection, and one to the file would lock out its writers."""

    def __init__(self, analysis: _StoredAnalysis, name: str, workers: Workers) -> None:
        super().__init__(embedded(workers.threads), workers)
        self._analysis, self._name, self._copy = analysis, name, scratch_name("stored")
        self.source = Source(f"SELECT * FROM {self._copy}", name)
        self._is_filled = False

    def _fill(self) -> None:
        if self._is_filled:
            return
        with self._analysis.reopened() as database:
            sql = f"SELECT * FROM {database.named(self._name)}"
            types = {row[0]: row[1] for row in database.rows(f"DESCRIBE {sql}")}
            with self.viewing(arrow_reader(database.execute(sql))) as view:
                super().execute(f"CREATE TABLE {self._copy} AS {with_types(view, types)}")
        self._is_filled = True

    def execute(self, sql: str) -> Any:
        self._fill()
        return super().execute(sql)

    def table(self, sql: str) -> Any:
        self._fill()
        return super().table(sql)
