"""The formula's own columns, before any function of them, as the staged rows hold them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.sample.columns.staged import StagedColumns


@dataclass(frozen=True)
class Input:
    staged: str
    levels: list[Any] | None = None  # given if it is staged as their codes


def finite_number(column: Column) -> str:
    """For a column that is staged only to be checked, which must not refuse what a term takes."""
    return f"(CASE WHEN abs({column.number}) < 1e150 THEN {column.number} END)"


def staged_inputs(columns: Iterable[Column], staged: StagedColumns) -> dict[str, Input]:
    """By name. A column that enters only through a step, such as I(x > 0), is not among them."""
    names = {sql: name for name, sql in staged.sql.items()}
    factors = {column: Input(name, levels) for name, (column, levels) in staged.factors.items()}
    inputs = {}
    for column in columns:
        spellings = (column.number, finite_number(column)) if column.reads_as_number else ()
        if found := [names[sql] for sql in spellings if sql in names]:
            inputs[column.name] = Input(found[0])
        elif column in factors:
            inputs[column.name] = factors[column]
    return inputs
