"""Multiply a batch's staged columns out into a design, as a `Layout` prescribes.

Products are written into arrays of doubles, so a column is read as narrow as it is stored.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.design_matrix import (
    FEWEST_SPARSE_COLUMNS,
    LARGEST_SPARSE_SHARE,
    DenseDesign,
    DesignMatrix,
    Entries,
    SparseDesign,
)
from sfx_duck.engine.narrow import Columns
from sfx_duck.formula.layout import Product

_NO_COLUMN = -1
_MOST_CELLS = 1 << 20  # in the table of one term's combinations of levels


def design_of(columns: Columns, row_count: int, products: tuple[Product, ...]) -> DesignMatrix:
    """The design that has a column for each product: sparse, if that is worth it."""
    if len(products) >= FEWEST_SPARSE_COLUMNS:
        most_entries = LARGEST_SPARSE_SHARE * len(products) * row_count
        entries = _entries(columns, row_count, products, most_entries)
        if entries is not None:
            return SparseDesign.from_entries(entries, len(products), row_count)
    return DenseDesign(sums_of_products(columns, row_count, [(one,) for one in products]))


def sums_of_products(columns: Columns, row_count: int, sums: Sequence[Sequence[Product]]) -> Array:
    """(sums, rows)"""
    matrix = np.empty((len(sums), row_count))
    for values, products in zip(matrix, sums, strict=True):
        _write_product(columns, products[0], values)
        for product in products[1:]:
            values += _write_product(columns, product, np.empty(row_count))
    return matrix


def _write_product(columns: Columns, product: Product, out: Array) -> Array:
    if not product.parts:
        out[:] = product.constant
    for position, (name, level) in enumerate(product.parts):
        factor = columns.stored[name]
        if level is not None:
            factor = factor == level
        if position > 0:
            out *= factor
        elif product.constant == 1:
            out[:] = factor
        else:
            np.multiply(factor, product.constant, out=out, dtype=float)
    return out


class _Term(NamedTuple):
    """Design columns that differ only in their levels, so a row has an entry in at most one."""

    numbers: Product  # what they have in common
    factors: tuple[str, ...]  # the staged columns of level codes
    # The design column of each combination of codes. The last place on each axis is for all others.
    column_of_levels: Array


def _entries(
    columns: Columns, row_count: int, products: tuple[Product, ...], most_entries: float
) -> Entries | None:
    """The design's entries, found term by term. None as soon as there are too many."""
    pieces = []
    entry_count = 0
    for term in _terms(_Products(products)):
        values = _write_product(columns, term.numbers, np.empty(row_count))
        rows = np.flatnonzero(values != 0)
        places = []
        for name, size in zip(term.factors, term.column_of_levels.shape, strict=True):
            places.append(np.minimum(columns[name][rows].astype(np.intp), size - 1))
        design_columns = np.broadcast_to(term.column_of_levels[tuple(places)], rows.shape)
        if places:
            has_column = design_columns != _NO_COLUMN
            rows, design_columns = rows[has_column], design_columns[has_column]
        pieces.append(Entries(design_columns, rows, values[rows]))
        entry_count += len(rows)
        if entry_count > most_entries:
            return None
    return Entries(*map(np.concatenate, zip(*pieces, strict=True)))


class _Products(tuple[Product, ...]):
    """A key that is quick to hash, as a tuple of a thousand products is not."""

    def __hash__(self) -> int:
        return len(self)


@functools.lru_cache(maxsize=16)
def _terms(products: _Products) -> list[_Term]:
    # For each product of numbers with factors, the design columns and their levels.
    members: dict[tuple[Product, tuple[str, ...]], list[tuple[int, tuple[int, ...]]]] = {}
    for column, product in enumerate(products):
        numbers = tuple(part for part in product.parts if part[1] is None)
        factors = tuple(name for name, level in product.parts if level is not None)
        levels = tuple(level for _, level in product.parts if level is not None)
        members.setdefault((Product(product.constant, numbers), factors), []).append(
            (column, levels)
        )

    terms = []
    for (common, factors), columns_and_levels in members.items():
        all_levels = [levels for _, levels in columns_and_levels]
        shape = [max(codes) + 2 for codes in zip(*all_levels, strict=True)]
        are_exclusive = len(set(all_levels)) == len(all_levels)
        if are_exclusive and np.prod(shape, dtype=float) <= _MOST_CELLS:
            column_of_levels = np.full(shape, _NO_COLUMN)
            for column, levels in columns_and_levels:
                column_of_levels[levels] = column
            terms.append(_Term(common, factors, column_of_levels))
        else:  # each column is a term of its own, whose indicators count as numbers
            for column, _ in columns_and_levels:
                terms.append(_Term(products[column], (), np.array(column)))
    return terms
