"""Find a panel's unit and period among the formula's factors, in whatever order they are written.

The *period* is the column with the most signs of time: dates or calendar years as its values, and a
name such as `year` or `wave`. Where those single out none, the rows decide: along a period, `var`
or the outcome stays near its last value within the levels of the other factor.

The *unit* is a factor without the period. Of several, it is the coarsest at which `var` is set:
within its levels, all rows of one period have one value of `var`.

A fixed effect with many levels can be the unit wherever `var` is set. A factor with few levels, or
one among the terms such as C(state), is more often a plain control, so it must pass that test.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sfx_duck.columns import Column, joint_identifier
from sfx_duck.formula.factors import without_declarations
from sfx_duck.formula.syntax import Name
from sfx_duck.formula.terms import Formula
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.resampling.psus import FEW_DEGREES

_TIME_NAME = re.compile(
    r"(.*[\W_])?(t|time|period|wave|round|date|f?year|yr|quarter|qtr|month|ym|week|day|hour)"
    r"([\W_]?(id|num|index))?"
)
_CALENDAR_RANGES = ((1800, 2100), (180001, 210012), (18000101, 21001231))  # as 1999 or 19991231
# Neighbouring levels are alike if their correlation exceeds this, and so many standard errors.
_SERIAL_CORRELATION = 0.25
_SERIAL_ERRORS = 4
_MOST_UNMARKED_PERIODS = 2_000  # with more levels and no sign of time, a column is taken for an id
# Questions about cells are asked of about so many of a factor's levels, chosen by a remainder.
_SAMPLED_LEVELS = 5_000
_SAMPLING_PRIME = 1009


@dataclass(frozen=True)
class Panel:
    """Units that are followed over time."""

    unit: tuple[Column, ...]  # several for a combination, such as exporter^importer
    period: Column

    @property
    def unit_name(self) -> str:
        return combination_name(self.unit)


@dataclass(frozen=True)
class Grouping:
    """A factor that divides the rows into groups."""

    columns: tuple[Column, ...]
    levels: int
    is_fixed_effect: bool  # whether it follows '|'
    is_timeless: bool  # whether none of its columns has a sign of time

    @property
    def name(self) -> str:
        return combination_name(self.columns)

    @property
    def has_enough_levels(self) -> bool:
        """Whether draws of its levels give usable errors."""
        return self.levels > FEW_DEGREES


@dataclass(frozen=True)
class Structure:
    """How the formula's factors arrange the rows."""

    fixed_effects: tuple[Grouping, ...] = ()  # in the formula's order
    period: Column | None = None
    unit: Grouping | None = None  # None if there is no period, or no factor is a unit
    # Whether `var` tends to keep its value from period to period. Measured only without '|'.
    is_var_persistent: bool = False

    @property
    def panel(self) -> Panel | None:
        if self.unit is None or self.period is None:
            return None
        return Panel(self.unit.columns, self.period)


def combination_name(columns: Sequence[Column]) -> str:
    """As a formula writes it: `firm^year` has a level for each combination."""
    return "^".join(column.name for column in columns)


def read_structure(
    selection: Selection, formula: Formula, columns: Mapping[str, Column], var: Column
) -> Structure:
    """`columns` are all that the formula reads, its fixed effects included."""
    fixed_effects = []
    for names in formula.fixed_effects:
        fixed_effects.append(tuple(columns[name] for name in names))
    factors = list(dict.fromkeys(fixed_effects + _dummy_factors(formula, columns, var)))
    if not fixed_effects and len(factors) < 2:
        return Structure()

    signs = _signs_of_time(selection, factors)
    if not fixed_effects and not any(signs.values()):
        return Structure()
    levels = _count_levels(selection, [*factors, *((column,) for column in signs)])
    groupings = []
    for factor in factors:
        is_timeless = not any(signs[column] for column in factor)
        groupings.append(Grouping(factor, levels[factor], factor in fixed_effects, is_timeless))
    after_bar = tuple(grouping for grouping in groupings if grouping.is_fixed_effect)

    outcome = columns[formula.outcome_columns[0]]
    period = _choose_period(selection, groupings, signs, levels, [outcome, var])
    if period is None:
        return Structure(after_bar)
    unit = _choose_unit(selection, groupings, period, var)
    if fixed_effects or unit is None:
        return Structure(after_bar, period, unit)
    is_var_persistent = any(_serial_correlations(selection, unit, period, [var]))
    return Structure(after_bar, period, unit, is_var_persistent)


def _dummy_factors(
    formula: Formula, columns: Mapping[str, Column], var: Column
) -> list[tuple[Column, ...]]:
    """The columns that are terms of their own with a dummy for each level, as in C(state)."""
    factors: list[tuple[Column, ...]] = []
    for node, *other_factors in formula.terms:
        inner = without_declarations(node)
        if other_factors or not isinstance(inner, Name) or inner.name == var.name:
            continue
        column = columns[inner.name]
        if inner is not node or column.is_text:
            factors.append((column,))
    return factors


def _count_levels(
    selection: Selection, factors: Sequence[tuple[Column, ...]]
) -> dict[tuple[Column, ...], int]:
    keys = {}
    for factor in factors:
        keys[factor] = factor[0].key if len(factor) == 1 else joint_identifier(factor)
    counts = selection.aggregate([f"count(DISTINCT {key})" for key in keys.values()])
    return dict(zip(keys, counts, strict=True))


# The period


def _signs_of_time(
    selection: Selection, factors: Sequence[tuple[Column, ...]]
) -> dict[Column, int]:
    """For each column of the factors, how many of its name and its values speak of time."""
    signs = {}
    for factor in factors:
        for column in factor:
            has_time_name = _TIME_NAME.fullmatch(column.name.lower()) is not None
            signs[column] = int(has_time_name) + int(column.is_time)
    numbers = [column for column in signs if column.is_number]
    aggregates = []
    for column in numbers:
        aggregates += [f"min({column.number})", f"max({column.number})"]
    ends = selection.aggregate(aggregates) if aggregates else []
    for column, lowest, highest in zip(numbers, ends[::2], ends[1::2], strict=True):
        if lowest is not None and _are_calendar_values(lowest, highest):
            signs[column] += 1
    return signs


def _are_calendar_values(lowest: float, highest: float) -> bool:
    return any(first <= lowest and highest <= last for first, last in _CALENDAR_RANGES)


def _choose_period(
    selection: Selection,
    groupings: Sequence[Grouping],
    signs: Mapping[Column, int],
    levels: Mapping[tuple[Column, ...], int],
    series: Sequence[Column],
) -> Column | None:
    """`series` are the columns that may be serially correlated, the most telling first."""
    most_signs = max(signs.values())
    candidates = [column for column in signs if signs[column] == most_signs]
    has_timeless_factor = any(grouping.is_timeless for grouping in groupings)
    if most_signs and (len(candidates) == 1 or has_timeless_factor):
        return max(candidates, key=lambda column: levels[(column,)])  # a date before its year

    correlations = {}
    for column in candidates:
        others = [grouping for grouping in groupings if column not in grouping.columns]
        # Outcomes also move smoothly along a control such as C(education).
        is_control = not any(
            column in grouping.columns for grouping in groupings if grouping.is_fixed_effect
        )
        if is_control and not most_signs:
            continue
        if others and levels[(column,)] <= _MOST_UNMARKED_PERIODS:
            finest = max(others, key=lambda grouping: grouping.levels)
            correlations[column] = _serial_correlations(selection, finest, column, series)
    ordered = [column for column in correlations if any(correlations[column])]
    if ordered:
        return max(ordered, key=correlations.__getitem__)
    if most_signs:
        return min(candidates, key=lambda column: levels[(column,)])
    return None


def _serial_correlations(
    selection: Selection, unit: Grouping, period: Column, series: Sequence[Column]
) -> list[float]:
    """How alike each numeric series is in a unit's neighbouring periods; 0 if not clearly.

    With v the mean in a cell, it is 1 - sum (v_t - v_t-1)^2 / (2 sum (v_t - the unit's mean)^2),
    which is 0 on average if the periods are in random order (von Neumann's ratio).
    """
    numbers = [column.number for column in series if column.reads_as_number]
    if not numbers:
        return []
    means, differences, totals = [], [], []
    for index, number in enumerate(numbers):
        # A huge value would overflow its square. Staging refuses it later, by name.
        means.append(f"avg(CASE WHEN abs({number}) < 1e100 THEN {number} END)")
        value = f"v{index}"
        differences += [
            f"{value} - lag({value}) OVER (PARTITION BY u ORDER BY p) AS step{index}",
            f"{value} - avg({value}) OVER (PARTITION BY u) AS gap{index}",
        ]
        totals += [f"sum(step{index} * step{index})", f"sum(gap{index} * gap{index})"]
    cells = _cells(selection, unit, period, means)
    aliased = [f"{total} AS a{index}" for index, total in enumerate(["count(step0)", *totals])]
    answer = selection.engine.fetch(
        f"SELECT {', '.join(aliased)} "
        f"FROM (SELECT {', '.join(differences)} FROM ({cells}) AS cells) AS differences"
    )
    pairs, *squares = (column[0].as_py() for column in answer)
    clear = max(_SERIAL_CORRELATION, _SERIAL_ERRORS / math.sqrt(max(pairs, 1)))
    correlations = []
    for steps, gaps in zip(squares[::2], squares[1::2], strict=True):
        correlation = 1 - steps / (2 * gaps) if steps and gaps else 0.0
        correlations.append(correlation if correlation > clear else 0.0)
    return correlations


# The unit


def _choose_unit(
    selection: Selection, groupings: Sequence[Grouping], period: Column, var: Column
) -> Grouping | None:
    candidates = []
    for grouping in groupings:
        if period not in grouping.columns and grouping.levels > 1:
            candidates.append(grouping)
    candidates = [grouping for grouping in candidates if grouping.is_timeless] or candidates
    candidates = [grouping for grouping in candidates if grouping.has_enough_levels] or candidates
    likely = [
        grouping
        for grouping in candidates
        if grouping.is_fixed_effect and grouping.has_enough_levels
    ]
    if len(candidates) == 1 and likely:
        return likely[0]
    for grouping in sorted(candidates, key=lambda grouping: grouping.levels):
        if _is_set_in_cells(selection, grouping, period, var):
            return grouping
    return likely[0] if likely else None


def _is_set_in_cells(selection: Selection, unit: Grouping, period: Column, var: Column) -> bool:
    """Whether `var` has one value in all rows of the same unit and period."""
    cells = _cells(selection, unit, period, [f"min({var.key})", f"max({var.key})"])
    mixed = selection.engine.fetch(f"SELECT {count_if('v0 <> v1')} AS n FROM ({cells}) AS cells")
    return mixed["n"][0].as_py() == 0


def _cells(selection: Selection, unit: Grouping, period: Column, aggregates: Sequence[str]) -> str:
    """A query of the aggregates, as v0, v1, ..., for each unit u and period p.

    Of very many units it takes a sample.
    """
    unit_id = joint_identifier(unit.columns)
    where = selection.complete
    if unit.levels > _SAMPLED_LEVELS:
        remainders = math.ceil(_SAMPLING_PRIME * _SAMPLED_LEVELS / unit.levels)
        where += f" AND abs({unit_id} % {_SAMPLING_PRIME}) < {remainders}"
    items = [f"{unit_id} AS u", f"{period.sql} AS p"]
    items += [f"{aggregate} AS v{index}" for index, aggregate in enumerate(aggregates)]
    return f"{selection.select(items, where)} GROUP BY 1, 2"
