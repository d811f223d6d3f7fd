"""Read the table `segments` by variable: which differ most clearly, and how."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.present.claims import Claims
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row, group_by
from sfx_duck.uncertainty.multiple_testing import benjamini_hochberg


@dataclass(frozen=True)
class Extremes:
    """The two segments whose effects are furthest apart, and the words that suit their signs."""

    first: Row
    last: Row
    first_word: str = "largest"
    last_word: str = "smallest"
    are_falls: bool = False  # if so, `first` has the largest fall


@dataclass(frozen=True)
class VariableRows:
    """One variable's segments in one population."""

    population: str
    name: str
    rows: Sequence[Row]

    @property
    def p_equal(self) -> float | None:
        return self.rows[0]["p_equal"]

    @property
    def sound_rows(self) -> list[Row]:
        """Those that are not too thin for an interval."""
        return [row for row in self.rows if row["se"] is not None]

    @property
    def is_missed_by_model(self) -> bool:
        """Whether the model's prediction lies outside some segment's interval."""
        return any(not row["lower"] <= row["predicted"] <= row["upper"] for row in self.sound_rows)

    def extremes(self) -> Extremes:
        """Where the effect is largest and smallest. If all effects are falls, that goes by size."""
        lowest = min(self.sound_rows, key=lambda row: row["estimate"])
        highest = max(self.sound_rows, key=lambda row: row["estimate"])
        if highest["estimate"] <= 0:
            return Extremes(lowest, highest, are_falls=True)
        if lowest["estimate"] < 0:
            return Extremes(highest, lowest, "highest", "lowest")
        return Extremes(highest, lowest)

    def rank(self) -> tuple[float, float]:
        """Lower for more evidence. P-values from draws often tie, and the spread then decides."""
        rows = [row for row in self.rows if row["se"]]
        if self.p_equal is None or len(rows) < 2:
            return math.inf, 0
        precision = sum(row["se"] ** -2 for row in rows)
        mean = sum(row["estimate"] / row["se"] ** 2 for row in rows) / precision
        squares = sum(((row["estimate"] - mean) / row["se"]) ** 2 for row in rows)
        return self.p_equal, math.sqrt(len(rows) - 1) - math.sqrt(squares)


def by_evidence(findings: Findings) -> list[VariableRows]:
    """Every variable in every population, from the one whose segments differ most clearly."""
    variables = []
    for population, rows in findings.rows_by_population("segments").items():
        for name, of_variable in group_by(rows, "variable").items():
            variables.append(VariableRows(population, name, of_variable))
    return sorted(variables, key=VariableRows.rank)


def clearly_differing(findings: Findings) -> list[VariableRows]:
    """The variables whose segments clearly differ, by evidence.

    Among many populations some pass by chance, so Benjamini and Hochberg's rule chooses.
    """
    alpha = Claims.of(findings).alpha
    smallest: dict[str, float] = {}
    passing = []
    for variable in by_evidence(findings):
        if variable.p_equal is not None:
            smallest.setdefault(variable.population, variable.p_equal)
            if variable.p_equal <= alpha:
                passing.append(variable)
    is_clear = dict(zip(smallest, benjamini_hochberg(list(smallest.values()), alpha), strict=True))
    return [variable for variable in passing if is_clear[variable.population]]


def has_scores(findings: Findings) -> bool:
    """Whether the estimates come from the outcomes. If not, they are the model's predictions."""
    return findings.record.of_analysis["propensity"] is not None
