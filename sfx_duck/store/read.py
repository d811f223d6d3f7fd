"""Load a stored run, as the same `Findings` that its analyses gave when they were computed.

The small tables are read at once, and the destination is closed again. The large ones (units,
draws and weights) are read only when they are used. That opens the destination again, and checks
that the run has not been replaced in the meantime.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from sfx_duck.analyses.registry import ANALYSES, TABLES
from sfx_duck.engine.duck import embedded
from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.engine.queries import Query, WeightColumns
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import StoreError, listing
from sfx_duck.sqltext import scratch_name
from sfx_duck.store import open_destination
from sfx_duck.store.destination import Destination
from sfx_duck.store.format import check_run_name, with_columns_of
from sfx_duck.store.names import WeightTables
from sfx_duck.store.parts import COEFFICIENT_DRAWS, RunPart, is_in_parts
from sfx_duck.tables.findings import ALWAYS_PRESENT, Findings
from sfx_duck.tables.run_record import RunRecord

Value = TypeVar("Value")

_COPY_THREADS = 2
_READ_ATTEMPTS = 10


def load_analyses(source: Any, run: str) -> list[Findings]:
    """All analyses of a run in any destination, in the order in which analyses are registered."""
    check_run_name(run)
    with open_destination(source, "read") as destination:
        return read_consistently(destination, run, lambda: _read_analyses(destination, run))


def with_interest(analyses: list[Findings], interest: str | None) -> list[Findings]:
    """Leave out the `ca` with the other interest ("moment" or "dist"). None keeps both."""
    if interest is None:
        return analyses
    if not any(findings.record.interest == interest for findings in analyses):
        held = listing(RunPart.of(findings.record).label for findings in analyses)
        raise StoreError(f"The run has no ca with interest={interest!r}, only {held}.")
    return [findings for findings in analyses if findings.record.interest in (None, interest)]


def read_consistently(destination: Destination, run: str, read: Callable[[], Value]) -> Value:
    """Call `read` until no write to the run has come in between, and return its value.

    Only a DuckDB file keeps writers out while it is read. Every write changes the table `runs`.
    """
    for _ in range(_READ_ATTEMPTS):
        records_before = destination.read_rows("runs", run)
        destination.refresh_catalog()
        value = read()
        if destination.read_rows("runs", run).equals(records_before):
            return value
    raise StoreError(f"Run {run!r} keeps changing while it is read. Try again when it is at rest.")


def _read_analyses(destination: Destination, run: str) -> list[Findings]:
    # A result's own table `runs` has no column `run`.
    rows = with_columns_of(TABLES["runs"], destination.read_rows("runs", run))
    records = [RunRecord.from_row(row) for row in rows.to_pylist()]
    if not records:
        destination.require_run(run)
    analyses = []
    for name in ANALYSES:
        for record in records:
            if record.analysis == name:
                stored_analysis = _StoredAnalysis(destination.address, run, record)
                analyses.append(stored_analysis.findings(destination))
    return analyses


class _StoredAnalysis:
    """One analysis of a stored run. It keeps the destination's address, and no connection."""

    def __init__(self, address: Any, run: str, record: RunRecord) -> None:
        self._address = address
        self._run = run
        self._record = record

    def findings(self, destination: Destination) -> Findings:
        """Read the small tables now, and prepare to read the large ones later."""
        record = self._record
        scoring = self._read_table(destination, "scoring")
        analysis_tables = ANALYSES[record.analysis].tables_for(record.as_row())
        table_names = (*analysis_tables, *ALWAYS_PRESENT, "charts")
        tables = {name: self._read_table(destination, name) for name in table_names}
        units = None
        if record.units_table is not None and record.units_table in destination.names:
            units = self._row_level_query(destination, record.units_table)
        return Findings(
            record=record,
            tables=tables,
            home=self._address if destination.stays_open else None,
            units=units,
            scoring=(lambda: scoring) if len(scoring) > 0 else None,
            draws=self._read_draws if destination.has_rows("draws", self._run) else None,
            weights=self._read_weights if record.weights_table in destination.names else None,
        )

    @contextmanager
    def reopened(self) -> Iterator[Destination]:
        """The destination again. Raises StoreError if this analysis is gone, before or after."""
        with open_destination(self._address, "read") as destination:
            self._check_unchanged(destination)
            yield destination
            self._check_unchanged(destination)

    def _check_unchanged(self, destination: Destination) -> None:
        creation_times = destination.read_rows("runs", self._run)["created_at"].to_pylist()
        if self._record.created_at not in creation_times:
            raise StoreError(
                f"Run {self._run!r} was replaced or dropped after it was loaded. Load it again."
            )

    def _read_table(self, destination: Destination, name: str) -> pa.Table:
        """This analysis's rows of a table that all runs share, with a result's columns."""
        rows = destination.read_rows(name, self._run)
        if "analysis" in rows.column_names:
            rows = rows.filter(is_in_parts(rows, [RunPart.of(self._record), COEFFICIENT_DRAWS]))
        return with_columns_of(TABLES[name], rows)

    def _read_draws(self) -> pa.Table:
        with self.reopened() as destination:
            return self._read_table(destination, "draws")

    def _read_weights(self) -> WeightColumns:
        assert self._record.weights_table is not None
        tables = WeightTables.named_after(self._record.weights_table)
        with self.reopened() as destination:
            if tables.multipliers not in destination.names:
                # The weights were stored as plain columns, and not as a view.
                return WeightColumns(self._row_level_query(destination, tables.weights), None)
            query = destination.query_in_place(tables.multipliers)
            assert query is not None
            lists = query.engine.fetch(query.sql).sort_by("sfx_unit")["sfx_multipliers"]
            # (resampling units, draws)
            multipliers = pc.list_flatten(lists).to_numpy().reshape(len(lists), -1)
            return WeightColumns(self._row_level_query(destination, tables.rows), multipliers.T)

    def _row_level_query(self, destination: Destination, name: str) -> Query:
        """The table in place if the user's connection can query it, and otherwise a lazy copy."""
        if destination.stays_open:
            query = destination.query_in_place(name)
            if query is not None:
                return query
        engine = _CopyOnFirstUse(self, name)
        return Query(engine, f"SELECT * FROM {engine.copy_name}")


class _CopyOnFirstUse(DuckEngine):
    """A private DuckDB database that copies one stored table just before its first query.

    A lazy table needs a live connection, and one to the run's file would lock out its writers.
    """

    def __init__(self, analysis: _StoredAnalysis, stored_name: str) -> None:
        super().__init__(embedded(_COPY_THREADS), Workers(_COPY_THREADS, progress=False))
        self.copy_name = scratch_name("stored")
        self._analysis = analysis
        self._stored_name = stored_name
        self._is_copied = False

    def _copy_once(self) -> None:
        if self._is_copied:
            return
        with self._analysis.reopened() as destination:
            destination.copy_to_duckdb(self._stored_name, self.connection, self.copy_name)
        self._is_copied = True

    def execute(self, sql: str) -> Any:
        self._copy_once()
        return super().execute(sql)

    def _relation(self, sql: str) -> Any:
        self._copy_once()
        return super()._relation(sql)

    def table(self, sql: str) -> Any:
        self._copy_once()
        return super().table(sql)
