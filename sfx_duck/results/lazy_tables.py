"""The mapping `Result.tables`, which imports Ibis and builds a table only when it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from sfx_duck.errors import listing

if TYPE_CHECKING:
    import ibis
    import pyarrow as pa

_MAX_LISTED = 20


class Tables(Mapping[str, "ibis.Table"]):
    """Ibis tables by name, each built when it is first asked for."""

    def __init__(self, builders: Mapping[str, Callable[[], ibis.Table]]) -> None:
        self._builders = builders
        self._built: dict[str, ibis.Table] = {}

    def __getitem__(self, name: str) -> ibis.Table:
        if name not in self._builders:
            raise KeyError(f"There is no table {name!r} here, only {listing(self, _MAX_LISTED)}.")
        if name not in self._built:
            from sfx_duck.results.shown_table import ShownTable

            table = self._builders[name]()
            self._built[name] = ShownTable(table.op())
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self._builders  # Mapping's version would build the table

    def __iter__(self) -> Iterator[str]:
        return iter(self._builders)

    def __len__(self) -> int:
        return len(self._builders)

    def __repr__(self) -> str:
        return f"Ibis tables {listing(self, _MAX_LISTED)}"


def memtable(table: pa.Table) -> ibis.Table:
    """An Arrow table as an Ibis table."""
    import ibis

    return ibis.memtable(table)


def in_memory(table: pa.Table) -> Callable[[], ibis.Table]:
    """A builder for `Tables`, from an Arrow table."""
    return lambda: memtable(table)
