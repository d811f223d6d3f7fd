"""Warn of codes for a missing value, such as -9 or 9999999, among a column's real values.

A value is taken for a code if its digits look like one, and it also stands out: either it lies
apart from the others at an end of their range, or it lies within the range and is far more common
than the values around it (a heap).
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.sample import Sample

# The digits of a code, without any decimal point.
_CODE_DIGITS = re.compile(
    r"""
      -[1-9] | [7-9]      # -1 to -9, and 7 to 9
    | -?([6-9])\1+        # a repeated digit, as in 88, -666 or 999.9
    | -?9+[5-8]           # 97, 9998
    | -?99+[0-4]          # 990, 9994
    | -1111+
    """,
    re.VERBOSE,
)
# Codes that may have real values on both sides: -99, -999, and four to ten nines of either sign.
_LONG_NINES = [10.0**digits - 1 for digits in range(4, 11)]
_INNER_CODES = [-99, -999, *_LONG_NINES, *(-nines for nines in _LONG_NINES)]

_REPEATED_ROWS = 3  # a value in fewer rows may be a mere outlier
_HEAP_ROWS = 10  # the fewest rows that make a heap
_SMALLEST_SHOWN_SHARE = 1e-5  # a smaller one would be printed with an exponent


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    """Yield a warning for each numeric column of the formula that seems to hold such codes."""
    for name, column in inputs.items():
        if column.levels is None and sample.roles.columns[name].is_number:
            yield from _check_column(name, pilot.columns[column.staged], pilot)


def _check_column(name: str, column: Array, pilot: Batch) -> Iterator[str]:
    low, high = column.min(), column.max()
    inner_codes = [code for code in _INNER_CODES if low < code < high]
    # Most columns are cleared here, without being sorted.
    has_code_at_end = _has_code_digits(low) or _has_code_digits(high)
    if not has_code_at_end and not (inner_codes and np.isin(column, inner_codes).any()):
        return

    values, value_of_row = np.unique(column, return_inverse=True)
    counts = np.bincount(value_of_row, pilot.count)
    is_code = _is_code_at_end(values, counts) | _is_heaped_code(values, counts, inner_codes)
    if not is_code.any():
        return
    codes = " or ".join(f"{code:.12g}" for code in values[is_code])
    real_values = values[~is_code]
    share = max(counts[is_code].sum() / counts.sum(), _SMALLEST_SHOWN_SHARE)
    yield (
        f"{name!r} is {codes} in {100 * share:.2g}% of rows, "
        f"and otherwise runs from {real_values[0]:g} to {real_values[-1]:g}. "
        "That looks like a code for a missing value, but it was fitted as a number. "
        "If it is one, make it NULL, or list it under missing= when reading the file."
    )


def _has_code_digits(value: float) -> bool:
    written = f"{value:.12g}"
    # 999.9 is a code, but 9.9 is an everyday value.
    is_whole_or_long = "." not in written or abs(value) > 90
    return is_whole_or_long and bool(_CODE_DIGITS.fullmatch(written.replace(".", "")))


def _is_heaped_code(values: Array, counts: Array, inner_codes: list[float]) -> Array:
    """Which of the distinct `values` are among `inner_codes`, and unusually common."""
    is_candidate = np.isin(values, inner_codes)
    # Prices often end in 99, but then at many values and not at one only.
    others_ending_in_99 = counts[~is_candidate & (np.abs(values) % 100 == 99)].sum()
    heap_rows = max(_HEAP_ROWS, others_ending_in_99, counts.sum() / 200, 5 * np.median(counts))
    return is_candidate & (counts >= heap_rows)


def _is_code_at_end(values: Array, counts: Array) -> Array:
    """Which of the sorted, distinct `values` are codes at the top or the bottom of the range."""
    is_real = np.ones(len(values), bool)
    # The top, the bottom, and the top again: codes at one end may hide those at the other.
    for direction in (1, -1, 1):
        towards_end = np.flatnonzero(is_real)[::direction]
        for code_count in range(1, len(towards_end) - 1):
            codes, rest = towards_end[-code_count:], towards_end[:-code_count]
            innermost = values[codes[0]]
            # Codes at the top are positive, and those at the bottom are negative.
            if not _has_code_digits(innermost) or innermost * direction < 0:
                break
            if _stand_apart(values[codes], counts[codes], values[rest], counts[rest]):
                is_real[codes] = False
    return ~is_real


def _stand_apart(codes: Array, code_counts: Array, rest: Array, rest_counts: Array) -> bool:
    """Whether suspected codes are too far from the rest of the distinct values to be real.

    Both are sorted towards the end at which the codes lie, so `rest[-1]` is next to `codes[0]`.
    The thresholds are rules of thumb. The more a code looks like an everyday value, the more
    evidence they ask for.
    """
    magnitude = abs(codes[0])
    gap = abs(codes[0] - rest[-1])
    span = abs(rest[-1] - rest[0])
    code_rows = code_counts.sum()
    share = code_rows / (code_rows + rest_counts.sum())

    if code_counts.max() < _REPEATED_ROWS:
        return magnitude > 90 and gap > 2 * span
    if magnitude > 99_000:
        return True

    are_only_negatives = codes[0] < 0 <= rest[-1]
    if are_only_negatives and (magnitude > 9 or share < 0.2):
        # On a scale that runs through zero, negative values would follow on from it, reach about
        # as far as the positive ones, and be about as common as their neighbours.
        is_dwarfed = rest[0] > 20 * abs(codes[-1]) and rest[0] > 50
        is_rare = len(codes) == 1 and share < 0.1 and code_rows < rest_counts[-2:].min() / 3
        return gap > 2 or is_dwarfed or is_rare

    if magnitude > 9:
        if gap > span / 4:
            return True
        # A heap beyond a hole, as 99 is after ages that stop at 90.
        is_heap = code_rows >= max(_HEAP_ROWS, rest_counts[-5:].max())
        usual_step = np.abs(np.diff(rest[-6:])).mean()
        return is_heap and gap > max(1, 4 * usual_step)

    # One digit is an everyday value, unless it lies beyond a full scale or among fractions.
    is_full_scale = bool((np.abs(np.diff(rest)) == 1).all()) and rest_counts[-1] >= _REPEATED_ROWS
    if is_full_scale and gap >= 3 and share < 0.3:
        return True
    are_fractions = np.mean(rest != np.round(rest)) > 0.9 and len(rest) > 50
    return are_fractions and gap > span / 4
