"""The result of an analysis."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from sfx_duck.errors import listing
from sfx_duck.output.contents import Contents
from sfx_duck.output.tables import TABLES


class Tables(Mapping[str, Any]):
    """Ibis tables by name, each made when it is first asked for."""

    def __init__(self, makers: Mapping[str, Callable[[], Any]]) -> None:
        self._makers = makers
        self._made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._makers:
            raise KeyError(f"There is no table {name!r} here, only {listing(self._makers, 20)}.")
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __repr__(self) -> str:
        return f"Ibis tables {listing(self._makers, 20)}"


def in_memory(table: Any) -> Callable[[], Any]:
    def make() -> Any:
        import ibis

        return ibis.memtable(table)

    return make


class Result:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        small = contents.tables | {"runs": TABLES["runs"].of([contents.record])}
        makers = {name: in_memory(table) for name, table in small.items()}
        if contents.units is not None:
            makers["units"] = contents.units.to_ibis
        self.tables: Mapping[str, Any] = Tables(makers)

    @property
    def notes(self) -> list[str]:
        """What a reader of these results should know: dropped rows, ties, odd draws."""
        return list(self._contents.record["notes"])
