"""The table that `contrast` makes, and what it records in `runs`."""

from __future__ import annotations

from dataclasses import dataclass

from sfx_duck.present.averages import Average
from sfx_duck.present.bands import UNIFORM
from sfx_duck.tables.definitions import (
    BANDS,
    COMPARISON,
    IMPUTED,
    POPULATION,
    ROBUST_BAND,
    SE,
    Columns,
    Table,
    numbers,
    texts,
)
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row, group_by

TABLES = {
    "spe_contrast": Table(
        "One population's sorted and average effects, minus another's.",
        POPULATION
        | texts(
            minus_population="The population that is subtracted.",
            quantity="'spe' for a percentile, 'ape' for the average.",
        )
        | numbers(u="The percentile; NULL for the average.", estimate="The difference.")
        | SE
        | BANDS
        | numbers(
            p_pointwise="Two-sided p-value of this difference alone.",
            p_joint="Tests equal averages, or equal curves; there, rely on the robust band.",
        )
        | ROBUST_BAND
        | IMPUTED
        | numbers(plain="The difference without bias correction.")
        | COMPARISON,
    ),
}
RECORDED: Columns = {"contrast": ("VARCHAR[]", "The first population minus the second.")}


@dataclass(frozen=True)
class Difference:
    """The table spe_contrast as words and charts read it: `first` minus `second`."""

    first: str  # a population's label
    second: str
    curve: list[Row]  # a row for each percentile
    average: Average
    p_value: float | None  # of the average

    @classmethod
    def of(cls, findings: Findings) -> Difference:
        first, second = findings.record.of_analysis["contrast"]
        by_quantity = group_by(findings.rows("spe_contrast"), "quantity")
        (row,) = by_quantity["ape"]
        average = Average.of(findings.record, row, UNIFORM)  # a single number has one interval
        return cls(first, second, by_quantity["spe"], average, row["p_joint"])
