"""A table in another system, from which `CopiedEngine` copies columns as Arrow data."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa


class RemoteTable(ABC):
    """Its methods raise whatever the other system's driver does."""

    schema: pa.Schema  # of the columns as `read` would give them now
    # Whether `keep_rows` takes an Ibis expression. If not, it takes SQL in DuckDB's dialect.
    takes_ibis_conditions = False

    @abstractmethod
    def read(self, names: Sequence[str]) -> pa.RecordBatchReader:
        """All rows of these columns, in any order."""

    @abstractmethod
    def keep_rows(self, condition: Any) -> None:
        """Have the other system send only the rows for which this is true, from now on."""

    def is_empty(self) -> bool:
        return not any(len(batch) for batch in self.read(self.schema.names[:1]))

    def settle_type(self, name: str) -> bool:
        """Choose the type of a column whose values decide it. True if `schema` has changed."""
        return False

    def turn_to_text(self, name: str) -> bool:
        """Have the other system send a column as text from now on. True if `schema` has changed."""
        return False


class StreamedTable(RemoteTable):
    """A table whose types are fixed, and a function that streams its columns.

    The function takes their names and, once rows are chosen, SQL as the keyword `condition`.
    """

    def __init__(self, schema: pa.Schema, read: Callable[..., pa.RecordBatchReader]) -> None:
        self.schema = schema
        self._read = read

    def read(self, names: Sequence[str]) -> pa.RecordBatchReader:
        return self._read(names)

    def keep_rows(self, condition: str) -> None:
        self._read = functools.partial(self._read, condition=condition)
