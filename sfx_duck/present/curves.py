"""A curve of sorted effects, or the difference of two, as a short table.

A curve is a list of rows in rising order of the percentile `u`, each with its estimate, standard
error and bands.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from sfx_duck.present import wording
from sfx_duck.present.bands import ROBUST, band_to_show
from sfx_duck.present.blocks import TextTable, truncation_note
from sfx_duck.present.numbers import percent, typical_se
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

_STEPS = 10  # a long curve is shown at this many even steps
_LONGEST_IN_FULL = 13
# A curve that spans more percentiles than this is shown at the deciles, which are round numbers.
_WIDE_SPAN = 0.7


def curve_table(record: RunRecord, curve: Sequence[Row], table: str, noun: str) -> TextTable:
    """`table` names where the whole curve is, and `noun` heads the column of estimates."""
    shown = _thinned(curve)
    se = typical_se(row["se"] for row in shown)
    band = band_to_show(curve[0])
    level = wording.confidence(record)

    header = ["percentile", noun, "se", f"{level} {band.name} band"]
    lines = []
    for row in shown:
        cells = [
            percent(row["u"]),
            wording.bare_amount(record, row["estimate"], se),
            wording.bare_amount(record, row["se"], se),
            wording.bare_interval(record, row[band.lower], row[band.upper], se),
        ]
        lines.append(cells)

    caption = truncation_note(len(shown), len(curve), "percentiles", table)
    caption += wording.unit_note(record)
    if band == ROBUST:
        caption += (
            f"If the formula is right, the band holds the whole true curve with {level} "
            f"confidence. The table {table} also has the bands of {wording.PAPER}."
        )
    return TextTable(header, lines, caption, label_columns=0)


def is_constant(curve: Sequence[Row]) -> bool:
    """Whether all percentiles have one estimate and one error, so that a table would repeat it."""
    first, *others = curve
    for row in others:
        if not all(math.isclose(row[name], first[name]) for name in ("estimate", "se")):
            return False
    return bool(others)


def _thinned(curve: Sequence[Row]) -> Sequence[Row]:
    """Both ends, and the percentiles nearest to even steps between them."""
    if len(curve) <= _LONGEST_IN_FULL:
        return curve
    start, stop = curve[0]["u"], curve[-1]["u"]
    if stop - start > _WIDE_SPAN:
        start, stop = 0, 1
    positions = set()
    for step in range(_STEPS + 1):
        target = start + (stop - start) * step / _STEPS
        distances = [abs(row["u"] - target) for row in curve]
        positions.add(distances.index(min(distances)))
    return [curve[position] for position in sorted(positions)]
