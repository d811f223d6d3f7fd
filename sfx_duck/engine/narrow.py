"""Columns that are stored in few bytes, and are read in the type that the query gave them.

Most columns of a survey hold small whole numbers, which need one byte and not eight. Arithmetic in
so narrow a type would overflow or round, so `Columns` widens whatever is read from it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from sfx_duck.arrays import Array

# In order of size. A float32 also holds whole numbers with missing values among them.
_NARROW_TYPES = tuple(map(np.dtype, ("int8", "uint8", "int16", "uint16", "int32", "float32")))
# Nearly every type that cannot hold a column already fails on so many of its values.
_PROBED_VALUES = 64


class Columns(Mapping[str, Array]):
    """An array (rows,) for each name.

    `stored` has the arrays as they are kept. Those that `wide_types` names are read in that type.
    """

    def __init__(
        self, stored: Mapping[str, Array], wide_types: Mapping[str, np.dtype] | None = None
    ) -> None:
        self.stored = stored
        self.wide_types = wide_types or {}
        self._widened: dict[str, Array] = {}

    @classmethod
    def of(cls, columns: Mapping[str, Array]) -> Columns:
        return columns if isinstance(columns, Columns) else cls(columns)

    @classmethod
    def concatenate(cls, pieces: Sequence[Columns]) -> Columns:
        """The rows of all pieces, which may store one column in different types."""
        joined = {}
        for name in pieces[0]:
            joined[name] = np.concatenate([piece[name] for piece in pieces])
        return cls(joined)

    def __reduce__(self) -> tuple[object, ...]:
        return Columns, (self.stored, self.wide_types)

    def __getitem__(self, name: str) -> Array:
        if name not in self.wide_types:
            return self.stored[name]
        if name not in self._widened:
            self._widened[name] = self.stored[name].astype(self.wide_types[name])
        return self._widened[name]

    def __contains__(self, name: object) -> bool:
        return name in self.stored

    def __iter__(self) -> Iterator[str]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)

    def __or__(self, added: Mapping[str, Array]) -> Columns:
        """These columns and the `added` ones, which replace any of the same name."""
        added = Columns.of(added)
        wide_types = {name: dtype for name, dtype in self.wide_types.items() if name not in added}
        return Columns({**self.stored, **added.stored}, {**wide_types, **added.wide_types})

    def apply(self, function: Callable[[Array], Array], name: str) -> Array:
        """An elementwise function of a column. One of single bytes is looked up in a table."""
        stored = self.stored[name]
        if stored.itemsize > 1 or name not in self.wide_types:
            return function(self[name])
        all_values = np.arange(256, dtype=np.uint8).view(stored.dtype)
        return function(all_values.astype(self.wide_types[name])).take(stored.view(np.uint8))

    def take(self, rows: Array | slice) -> Columns:
        """The rows that indices or a slice choose."""
        chosen = {name: values[rows] for name, values in self.stored.items()}
        return Columns(chosen, self.wide_types)

    def narrowed(self, names: Sequence[str]) -> Columns:
        """The named columns, each stored in the narrowest type that holds it exactly."""
        stored, wide_types = {}, {}
        for name in names:
            values = self[name]
            stored[name] = _narrowest(values)
            if stored[name].dtype != values.dtype:
                wide_types[name] = values.dtype
        return Columns(stored, wide_types)


def _narrowest(values: Array) -> Array:
    if values.dtype.kind not in "if":
        return values
    for dtype in _NARROW_TYPES:
        if dtype.itemsize >= values.itemsize:
            break
        if _exactly_as(values[:_PROBED_VALUES], dtype) is not None:
            narrow = _exactly_as(values, dtype)
            if narrow is not None:
                return narrow
    return values


def _exactly_as(values: Array, dtype: np.dtype) -> Array | None:
    """The values in another type, or None unless converting them back restores every bit."""
    bits = f"i{values.itemsize}"
    with np.errstate(all="ignore"):
        narrow = values.astype(dtype)
        is_restored = narrow.astype(values.dtype).view(bits) == values.view(bits)
    return narrow if is_restored.all() else None
