"""The table that `subpop` makes, besides the row-level `units`."""

from __future__ import annotations

from sfx_duck.analyses.analysis import IndividualValues
from sfx_duck.tables.definitions import AFFECTED, COMPARISON, POPULATION, Table, numbers, texts

TABLES = {
    "subpop_stats": Table(
        "Weighted summary statistics of the two estimated groups.",
        POPULATION
        | AFFECTED
        | texts(variable="The variable; name[level] is the indicator of a factor's level.")
        | numbers(
            min="Minimum.",
            q1="First quartile.",
            median="Median.",
            mean="Mean.",
            q3="Third quartile.",
            max="Maximum.",
        )
        | COMPARISON,
    ),
}

# A minimum, a maximum or a quartile is a value that somebody has.
INDIVIDUAL_VALUES = (
    IndividualValues("subpop_stats", "the chart and the quartiles of the two groups"),
)
