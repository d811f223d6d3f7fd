"""A stored run as a result again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from sfx_duck.analyses.registry import ANALYSES, TABLES
from sfx_duck.engine.duck import DuckEngine, embedded
from sfx_duck.engine.queries import Query, WeightColumns
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import StoreError, listing
from sfx_duck.sqltext import scratch_name
from sfx_duck.store import opened
from sfx_duck.store.destination import Destination
from sfx_duck.store.format import (
    COEFFICIENTS,
    belonging,
    check_run_name,
    conformed,
    part_name,
    part_of,
    weight_parts,
)
from sfx_duck.tables.findings import ALWAYS_PRESENT, Findings
from sfx_duck.tables.run_record import RunRecord

Found = TypeVar("Found")
_THREADS = 2
_ATTEMPTS = 10


def with_interest(analyses: list[Findings], interest: str | None) -> list[Findings]:
    if interest is None:
        return analyses
    if not any(own.record.interest == interest for own in analyses):
        held = listing(part_name(own.record.as_row()) for own in analyses)
        raise StoreError(f"The run has no ca with interest={interest!r}, only {held}.")
    return [own for own in analyses if own.record.interest in (None, interest)]


def load_analyses(source: Any, run: str) -> list[Findings]:
    check_run_name(run)
    with opened(source, "read") as destination:
        return consistently(destination, run, lambda: _analyses(destination, run))


def consistently(destination: Destination, run: str, read: Callable[[], Found]) -> Found:
    """Read again if the run was written to meanwhile: only a DuckDB file keeps writers out."""
    for _ in range(_ATTEMPTS):
        before = destination.stored("runs", run)
        destination.survey()
        found = read()
        if destination.stored("runs", run).equals(before):
            return found
    raise StoreError(f"Run {run!r} keeps changing while it is read. Try again when it is at rest.")


def _analyses(destination: Destination, run: str) -> list[Findings]:
    records = conformed(destination.stored("runs", run), TABLES["runs"]).to_pylist()
    if not records:
        destination.require_run(run)
    return [
        _StoredAnalysis(destination.address, run, record).findings(destination)
        for name in ANALYSES
        for record in records
        if record["analysis"] == name
    ]


class _StoredAnalysis:
    def __init__(self, address: Any, run: str, record: dict[str, Any]) -> None:
        self._address, self._run, self._record = address, run, record

    def findings(self, destination: Destination) -> Findings:
        record, analysis = self._record, ANALYSES[self._record["analysis"]]
        names = (*analysis.tables_under(record), *ALWAYS_PRESENT, "charts")
        scoring, units = self._rows(destination, "scoring"), record["units_table"]
        return Findings(
            record=RunRecord.from_row(record),
            tables={name: self._rows(destination, name) for name in names},
            home=self._address if destination.stays_open else None,
            units=self._query(destination, units) if units in destination.names else None,
            scoring=(lambda: scoring) if len(scoring) else None,
            draws=self._draws if destination.holds("draws", self._run) else None,
            weights=self._weights if record["weights_table"] in destination.names else None,
        )

    def _rows(self, destination: Destination, name: str) -> pa.Table:
        rows = destination.stored(name, self._run)
        if "analysis" in rows.column_names:
            rows = rows.filter(belonging(rows, [part_of(self._record), COEFFICIENTS]))
        return conformed(rows, TABLES[name])

    @contextmanager
    def reopened(self) -> Iterator[Destination]:
        with opened(self._address, "read") as destination:
            self._check_unchanged(destination)
            yield destination
            self._check_unchanged(destination)

    def _check_unchanged(self, destination: Destination) -> None:
        created = destination.stored("runs", self._run)["created_at"].to_pylist()
        if self._record["created_at"] not in created:
            raise StoreError(
                f"Run {self._run!r} was replaced or dropped after it was loaded. Load it again."
            )

    def _draws(self) -> pa.Table:
        with self.reopened() as destination:
            return self._rows(destination, "draws")

    def _weights(self) -> WeightColumns:
        name, rows, multipliers = weight_parts(self._record["weights_table"])
        with self.reopened() as destination:
            if multipliers not in destination.names:
                return WeightColumns(self._query(destination, name), None)
            query = destination.query(multipliers)
            assert query is not None
            lists = query.engine.fetch(query.sql).sort_by("sfx_unit")["sfx_multipliers"]
            values = pc.list_flatten(lists).to_numpy().reshape(len(lists), -1)
            return WeightColumns(self._query(destination, rows), values.T)

    def _query(self, destination: Destination, name: str) -> Query:
        if destination.stays_open and (query := destination.query(name)) is not None:
            return query
        engine = _CopyOnFirstUse(self, name)
        return Query(engine, f"SELECT * FROM {engine.copy}")


class _CopyOnFirstUse(DuckEngine):
    """A lazy table needs a live connection, and one to a file would lock out its writers."""

    def __init__(self, analysis: _StoredAnalysis, name: str) -> None:
        super().__init__(embedded(_THREADS), Workers(_THREADS, progress=False))
        self._analysis, self._name, self.copy = analysis, name, scratch_name("stored")
        self._is_filled = False

    def _fill(self) -> None:
        if self._is_filled:
            return
        with self._analysis.reopened() as destination:
            destination.copy_rows(self._name, self.connection, self.copy)
        self._is_filled = True

    def execute(self, sql: str) -> Any:
        self._fill()
        return super().execute(sql)

    def _result(self, sql: str) -> Any:
        self._fill()
        return super()._result(sql)

    def table(self, sql: str) -> Any:
        self._fill()
        return super().table(sql)
