"""What an analysis finds, before it is dressed as a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sfx_duck.arrays import Array

Row = dict[str, Any]


@dataclass
class Findings:
    rows: dict[str, list[Row]] = field(default_factory=dict)  # by table
    # What each quantity is, and its value in the sample and in every draw.
    draws: list[tuple[Row, Array]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    groups: dict[str, Row] = field(default_factory=dict)  # by population: shares and thresholds

    def add(self, table: str, **columns: Any) -> None:
        """Rows from columns; a single value stands for all rows, and NaN for NULL."""
        self.rows.setdefault(table, []).extend(_rows(columns))

    def add_draws(self, values: Array, **labels: Any) -> None:
        rows = _rows({**labels, "_": values[0]})
        self.draws += [(row, values[:, at]) for at, row in enumerate(rows)]
        for row in rows:
            del row["_"]


def _rows(columns: Mapping[str, Any]) -> list[Row]:
    lists = {
        name: np.asarray(value).tolist() if isinstance(value, np.ndarray | np.generic) else value
        for name, value in columns.items()
    }
    count = max((len(v) for v in lists.values() if isinstance(v, list | tuple)), default=1)
    spread = [v if isinstance(v, list | tuple) else [v] * count for v in lists.values()]
    return [
        {name: None if value != value else value for name, value in zip(lists, values, strict=True)}
        for values in zip(*spread, strict=True)
    ]
