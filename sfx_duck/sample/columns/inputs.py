"""Where the staged rows hold the formula's inputs, for the checks of the data.

An input is a column that the formula names, before any function of it: the x of log(x).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.sample.columns.staged import StagedColumns


@dataclass(frozen=True)
class Input:
    """An input that is staged as a number, or as the index of each row's level."""

    staged: str  # its name in a batch
    levels: list[Any] | None = None  # None for a number


def finite_number(column: Column) -> str:
    """SQL for the column as a number, with NULL in place of an infinite or huge value.

    Staging refuses such values. A column that is staged only to be checked must not cause that,
    since the term that uses it may make them finite.
    """
    return f"(CASE WHEN abs({column.number}) < 1e150 THEN {column.number} END)"


def staged_inputs(columns: Iterable[Column], staged: StagedColumns) -> dict[str, Input]:
    """Those of the columns that are staged as they are, by name.

    A column that enters the formula only through a step, such as I(x > 0), is not among them.
    """
    name_by_sql = {sql: name for name, sql in staged.sql.items()}
    factors = {column: Input(name, levels) for name, (column, levels) in staged.factors.items()}
    inputs = {}
    for column in columns:
        if column.reads_as_number and column.number in name_by_sql:
            inputs[column.name] = Input(name_by_sql[column.number])
        elif column.reads_as_number and finite_number(column) in name_by_sql:
            inputs[column.name] = Input(name_by_sql[finite_number(column)])
        elif column in factors:
            inputs[column.name] = factors[column]
    return inputs
