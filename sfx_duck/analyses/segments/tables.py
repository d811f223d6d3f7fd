"""The table that `segments` makes, and what in it shows single people's values."""

from __future__ import annotations

from sfx_duck.analyses.analysis import IndividualValues
from sfx_duck.present.numbers import number
from sfx_duck.tables.definitions import COMPARISON, POPULATION, Table, numbers, texts
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

TABLES = {
    "segments": Table(
        "The effect in each segment: a level of a factor, or a range of a number.",
        POPULATION
        | texts(
            variable="The variable that is cut into segments.",
            level="The level of a factor, or a number's range in words, such as '45 to 54'.",
        )
        | numbers(
            from_value="A number's smallest value in the segment; NULL for a factor.",
            to_value="Its largest value. Dates count days since 1970.",
            mean_value="Its weighted mean.",
            share="The segment's share of the weight of the rows that have the variable.",
            predicted="The weighted mean of the model's fitted effects.",
            estimate="The effect that the outcomes show: the mean doubly robust score. Where "
            "there is no such score it is `predicted`, and the run's propensity is NULL.",
            se="Its standard error; NULL if the segment is too thin.",
            lower="Lower end of an interval that holds for all the variable's segments at once.",
            upper="Upper end of that interval.",
            baseline="The mean outcome with var at its low value, or as observed if var is "
            "continuous. NULL under qr.",
            relative="`estimate` over `baseline`: 0.5 is a rise of 50%. NULL unless the baseline "
            "is clearly above zero.",
            relative_lower="Lower end of its interval, at the confidence of `lower`.",
            relative_upper="Upper end of its interval.",
            p_equal="Tests that the variable's segments share one effect, adjusted for all "
            "variables.",
        )
        | COMPARISON,
    )
}


def _is_not_thin(findings: Findings) -> list[bool]:
    return [row["se"] is not None for row in findings.rows("segments")]


def _without_range(row: Row) -> Row:
    """Each end of a range is a value that somebody has. The mean names the segment instead."""
    if row["from_value"] == row["to_value"]:
        return row
    # Round by the width, so that neighbouring segments keep different names.
    mean = number(row["mean_value"], row["to_value"] - row["from_value"])
    return {**row, "level": f"around {mean}", "from_value": None, "to_value": None}


INDIVIDUAL_VALUES = (
    IndividualValues("segments", "segments that are too thin for an interval", _is_not_thin),
    IndividualValues("segments", "the ends of the segments' ranges", masked=_without_range),
)
