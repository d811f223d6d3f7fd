"""Codes for a missing value, such as -9 or 9999999, among a column's real values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.sample import Sample

# By their digits: -1 to -9, 7 to 9, a repeated digit as in 88 or -666, and 97, 9998 or 999.9.
_CODE = re.compile(r"-[1-9]|[7-9]|-?(?:([6-9])\1+|9+[5-8]|99+[0-4])|-1111+")
_LONG_CODES = [sign * (10.0**digits - 1) for sign in (1, -1) for digits in range(4, 11)]
_REPEATED, _HEAP = 3, 10


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    for name, own in inputs.items():
        if own.levels is not None or not sample.roles.columns[name].is_number:
            continue
        column = pilot.columns[own.staged]
        low, high = column.min(), column.max()
        within = [code for code in (-99, -999, *_LONG_CODES) if low < code < high]
        if not (_is_code(low) or _is_code(high) or (within and np.isin(column, within).any())):
            continue
        values, places = np.unique(column, return_inverse=True)
        counts = np.bincount(places, pilot.count)
        is_code = _at_the_ends(values, counts) | _heaped(values, counts, within)
        if is_code.any():
            codes, real = values[is_code], values[~is_code]
            share = max(counts[is_code].sum() / counts.sum(), 1e-5)
            yield (
                f"{name!r} is {' or '.join(f'{code:.12g}' for code in codes)} in "
                f"{100 * share:.2g}% of rows, and otherwise runs from {real[0]:g} to {real[-1]:g}. "
                "That looks like a code for a missing value, but it was fitted as a number. "
                "If it is one, make it NULL, or list it under missing= when reading the file."
            )


def _is_code(value: float) -> bool:
    written = f"{value:.12g}"
    is_whole_or_long = "." not in written or abs(value) > 90
    return is_whole_or_long and bool(_CODE.fullmatch(written.replace(".", "")))


def _heaped(values: Array, counts: Array, codes: list[float]) -> Array:
    """Codes with real values on both sides. Prices end in 99 often, and not at one value only."""
    is_code = np.isin(values, codes)
    alike = counts[~is_code & (np.abs(values) % 100 == 99)].sum()
    return is_code & (counts >= max(_HEAP, alike, counts.sum() / 200, 5 * np.median(counts)))


def _at_the_ends(values: Array, counts: Array) -> Array:
    """Which of the sorted, distinct values are codes. Those at one end may hide the other's."""
    kept = np.ones(len(values), bool)
    for direction in (1, -1, 1):
        places = np.flatnonzero(kept)[::direction]
        for size in range(1, len(places) - 1):
            codes, rest = places[-size:], places[:-size]
            if not _is_code(values[codes[0]]) or values[codes[0]] * direction < 0:
                break
            if _stand_apart(values[codes], counts[codes], values[rest], counts[rest]):
                kept[codes] = False
    return ~kept


def _stand_apart(codes: Array, counts: Array, rest: Array, rest_counts: Array) -> bool:
    """Both run towards the end at which the codes lie."""
    nearest, rows = abs(codes[0]), counts.sum()
    gap, span = abs(codes[0] - rest[-1]), abs(rest[-1] - rest[0])
    share = rows / (rows + rest_counts.sum())
    if counts.max() < _REPEATED:
        return nearest > 90 and gap > 2 * span
    if nearest > 99_000:
        return True
    if codes[0] < 0 <= rest[-1] and (nearest > 9 or share < 0.2):
        # The only negative values. On a scale through zero, they would follow on from it.
        return (
            gap > 2
            or (rest[0] > 20 * abs(codes[-1]) and rest[0] > 50)
            or (len(codes) == 1 and share < 0.1 and rows < rest_counts[-2:].min() / 3)
        )
    if nearest > 9:
        # Or a heap beyond a hole, as 99 is after ages that stop at 90.
        is_heap = rows >= max(_HEAP, rest_counts[-5:].max())
        return gap > span / 4 or (is_heap and gap > max(1, 4 * np.abs(np.diff(rest[-6:])).mean()))
    # One digit is an everyday value, unless it lies beyond a full scale or among fractions.
    is_scale = bool((np.abs(np.diff(rest)) == 1).all()) and rest_counts[-1] >= _REPEATED
    has_fractions = np.mean(rest != np.round(rest)) > 0.9 and len(rest) > 50
    return (is_scale and gap >= 3 and share < 0.3) or (has_fractions and gap > span / 4)
