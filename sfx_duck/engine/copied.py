"""Any other backend: stream the columns that are needed into embedded DuckDB."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import pyarrow as pa

from sfx_duck.engine.base import Source
from sfx_duck.engine.duck import DuckEngine, embedded
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError, SfxError, first_line
from sfx_duck.sqltext import quote

Read = Callable[[list[str]], pa.RecordBatchReader]


class CopiedEngine(DuckEngine):
    def __init__(self, read: Read, schema: pa.Schema, description: str, workers: Workers) -> None:
        super().__init__(embedded(workers.threads), workers)
        self._read = read
        self._copied: list[str] = []
        self._copy = self.upload(schema.empty_table())
        note = f"The columns needed were copied from the {description} into embedded DuckDB."
        self.open(Source(f"SELECT * FROM {self._copy}", description, notes=[note]))

    def settle(self, keyed: bool) -> None:
        """A copy is settled already."""

    def require(self, columns: Iterable[str]) -> None:
        new = [name for name in dict.fromkeys(columns) if name not in self._copied]
        if not new:
            return
        try:
            copy = self.upload(self._read(self._copied + new))
        except SfxError:
            raise
        except Exception as error:  # each backend's driver has errors of its own
            raise DataError(
                f"Cannot read the {self.source.description}: {first_line(error)}"
            ) from error
        self._copy = self._aligned(copy) if self._copied else copy
        # The copy must outlive an analysis that fails after asking for it.
        self.temporaries.remove(self._copy)
        self._copied += new
        listed = [
            quote(name) if name in self._copied else f"CAST(NULL AS {kind}) AS {quote(name)}"
            for name, kind in self.source.types.items()
        ]
        self.source.sql = f"SELECT {', '.join(listed)} FROM {self._copy}"

    def _aligned(self, wider: str) -> str:
        """The wider copy in the first one's row order, which the server does not promise.

        Rows that agree in all earlier columns are interchangeable, so sorting pairs them.
        """
        earlier = ", ".join(map(quote, self._copied))
        differing = self.fetch(
            f"(SELECT {earlier} FROM {self._copy} EXCEPT ALL SELECT {earlier} FROM {wider}) "
            f"UNION ALL (SELECT {earlier} FROM {wider} EXCEPT ALL SELECT {earlier} "
            f"FROM {self._copy}) LIMIT 1"
        )
        if len(differing):
            raise DataError("The table has changed since the fit. Call fit again.")
        rank = f"row_number() OVER (ORDER BY {earlier}) AS __sfx_rank"
        aligned = self.create(
            f"SELECT wide.* EXCLUDE (__sfx_rank) FROM (SELECT *, {rank} FROM {wider}) AS wide "
            f"JOIN (SELECT __sfx_place, {rank} FROM "
            f"(SELECT *, row_number() OVER () AS __sfx_place FROM {self._copy})) AS old "
            "USING (__sfx_rank) ORDER BY __sfx_place"
        )
        self.drop(wider)
        return aligned
