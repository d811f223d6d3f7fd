"""The tables that `validate` makes, and what it records in `runs`."""

from __future__ import annotations

from sfx_duck.tables.definitions import (
    COMPARISON,
    INTERVAL,
    POPULATION,
    SE,
    Table,
    integers,
    numbers,
    texts,
)

TABLES = {
    "validation": Table(
        "Whether the ranking holds on outcomes that the model has not seen.",
        POPULATION
        | texts(
            quantity="'slope' of real on predicted effects, or 'top_minus_bottom' of the tiers."
        )
        | numbers(
            estimate="That quantity. A slope of 0 means that the ranking is noise, and 1 that "
            "it is right."
        )
        | SE
        | INTERVAL
        | numbers(p_value="One-sided: tests that the quantity is not above zero.")
        | COMPARISON,
    ),
    "validation_groups": Table(
        "The real effect in each tier of the held-out ranking.",
        POPULATION
        | integers(tier="From 1, which has the lowest predicted effects.")
        | numbers(predicted="The tier's mean predicted effect.", estimate="Its real effect.")
        | SE
        | INTERVAL
        | COMPARISON,
    ),
    "targeting": Table(
        "What treating only the top of the ranking would gain.",
        POPULATION
        | numbers(
            share="The share that is treated, from the highest predicted effect down.",
            gain="The real effect in that share, minus the average effect.",
        )
        | SE
        | INTERVAL
        | COMPARISON,
    ),
}
RECORDED = integers(rows_trimmed="Rows left out of the check for an extreme propensity.")
