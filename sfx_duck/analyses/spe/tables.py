"""The tables that `spe` makes."""

from __future__ import annotations

from sfx_duck.tables.definitions import (
    BANDS,
    IMPUTED,
    INTERVAL,
    POPULATION,
    ROBUST_BAND,
    SE,
    Table,
    numbers,
)

TABLES = {
    "spe": Table(
        "Sorted effects: percentiles of the effect, with confidence bands.",
        POPULATION
        | numbers(u="The percentile, from 0 to 1.", estimate="The effect at this percentile.")
        | SE
        | BANDS
        | ROBUST_BAND
        | IMPUTED,
    ),
    "ape": Table(
        "The average partial effect.",
        POPULATION
        | numbers(estimate="The weighted mean of the effects.")
        | SE
        | INTERVAL
        | IMPUTED,
    ),
}
