"""A table in another system, from which `CopiedEngine` copies columns as Arrow data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import pyarrow as pa


class RemoteTable(ABC):
    """Its methods raise whatever the other system's driver does."""

    schema: pa.Schema  # of the columns as `read` would give them now

    @abstractmethod
    def read(self, names: Sequence[str]) -> pa.RecordBatchReader:
        """All rows of these columns, in any order."""

    def settle_type(self, name: str) -> bool:
        """Choose the type of a column whose values decide it. True if `schema` has changed."""
        return False

    def turn_to_text(self, name: str) -> bool:
        """Have the other system send a column as text from now on. True if `schema` has changed."""
        return False


class StreamedTable(RemoteTable):
    """A table whose types are fixed, and a function that streams its columns."""

    def __init__(
        self, schema: pa.Schema, read: Callable[[Sequence[str]], pa.RecordBatchReader]
    ) -> None:
        self.schema = schema
        self._read = read

    def read(self, names: Sequence[str]) -> pa.RecordBatchReader:
        return self._read(names)
