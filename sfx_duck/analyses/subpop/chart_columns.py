"""Which two columns of the table `units` the chart of `subpop` puts on its axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sfx_duck.columns import Column
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.present.groups import is_trait
from sfx_duck.present.numbers import is_finite
from sfx_duck.present.wording import column_name
from sfx_duck.sqltext import quote
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row, group_by
from sfx_duck.tables.run_record import RunRecord

EFFECT_COLUMN = "sfx_effect"
_ORDER_STATISTICS = ("min", "q1", "median", "q3", "max")
# With fewer distinct values among its ten order statistics in the two groups, a variable would
# pile both sets on the same few spots.
_MIN_DISTINCT_VALUES = 7
_FENCE = 4  # in spreads of the groups' quartiles


def checked_column(name: str, types: Mapping[str, str], record: RunRecord) -> Column:
    """The column of this name, if it can be drawn. `types` has all columns of `units`."""
    if name not in types:
        source_columns = [column for column in types if not column.startswith("sfx_")]
        if record.row_id and len(source_columns) <= 1:
            raise OptionError(
                f"Cannot project on {name!r}: with row_id, the stored units keep only "
                f"{record.row_id!r} of the source's columns. Call chart() alone for the stored "
                "chart, or draw this one from a fresh subpop()."
            )
        advice = suggestion(name, [*source_columns, EFFECT_COLUMN])
        raise OptionError(f"The data has no column {name!r}. {advice}")
    if not _is_drawable(name, types):
        raise OptionError(
            f"Cannot project on {name!r}, which is {types[name]}. "
            "Choose a number, a date, a boolean or text."
        )
    return Column(name, quote(name), types[name])


def default_columns(findings: Findings, types: Mapping[str, str]) -> list[str]:
    """The two variables that best tell the groups apart. The effect stands in for a missing one."""
    record = findings.record
    variables = record.variable_names
    statistics = {}
    for shown, rows in group_by(findings.rows("subpop_stats"), "variable").items():
        statistics[column_name(record, shown)] = rows

    usable = []
    for name in variables:
        is_empty = name in statistics and not _with_mean(statistics[name])
        if _is_drawable(name, types) and not is_empty:
            usable.append(name)
    best = sorted(usable, key=lambda name: _rank(name, statistics, record))[:2]

    # With row_id a stored run lacks the variables, and the error should name one of them.
    is_stored = "charts" in findings.tables
    if not best and record.row_id and is_stored:
        best = variables[:1]

    if not best:
        return ["sfx_population", EFFECT_COLUMN]
    if len(best) == 1:
        return [best[0], EFFECT_COLUMN]
    return sorted(best, key=variables.index)


def limits_without_outliers(findings: Findings, name: str) -> list[float] | None:
    """Limits for a number whose extremes would squeeze all other marks into a corner, or None.

    The *fences* lie a few spreads beyond the quartiles of both groups. They are the limits if the
    values within them take up less than two thirds of the axis.
    """
    rows = []
    for row in findings.rows("subpop_stats"):
        is_whole = all(is_finite(row[statistic]) for statistic in _ORDER_STATISTICS)
        if is_whole and column_name(findings.record, row["variable"]) == name:
            rows.append(row)
    if not rows:
        return None
    first, third = min(row["q1"] for row in rows), max(row["q3"] for row in rows)
    low, high = first - _FENCE * (third - first), third + _FENCE * (third - first)
    smallest, largest = min(row["min"] for row in rows), max(row["max"] for row in rows)
    if 0 < min(high, largest) - max(low, smallest) < (largest - smallest) * 2 / 3:
        return [low, high]
    return None


def _is_drawable(name: str, types: Mapping[str, str]) -> bool:
    if name not in types:
        return False
    column = Column(name, quote(name), types[name])
    return column.is_number or column.is_time or column.is_factor


def _rank(
    name: str, statistics: Mapping[str, Sequence[Row]], record: RunRecord
) -> tuple[bool, bool, float]:
    """A sort key: traits first, then variables with many values, then the best separation.

    `statistics` has the rows of subpop_stats by variable, with a factor's levels as name[level].
    """
    distinct_values: set[float | None] = set()
    if name in statistics:
        separation = _separation(statistics[name])
        for row in _of_first_population(statistics[name]):
            distinct_values.update(row[statistic] for statistic in _ORDER_STATISTICS)
    else:
        levels = [rows for key, rows in statistics.items() if key.startswith(f"{name}[")]
        separation = max(map(_separation, levels), default=0)
    has_few_values = len(distinct_values) < _MIN_DISTINCT_VALUES
    return not is_trait(record, record.column_labels.get(name, name)), has_few_values, -separation


def _separation(variable_rows: Sequence[Row]) -> float:
    """The gap between the two groups' means, as a share of their joint spread."""
    groups = _with_mean(_of_first_population(variable_rows))
    if len(groups) < 2:
        return 0
    first, second = groups
    spread = max(first["q3"], second["q3"]) - min(first["q1"], second["q1"])
    if spread == 0:
        spread = max(first["max"], second["max"]) - min(first["min"], second["min"])
    if spread == 0:
        return 0
    return abs(first["mean"] - second["mean"]) / spread


def _of_first_population(variable_rows: Sequence[Row]) -> Sequence[Row]:
    """Each population has two rows, one for each group."""
    return variable_rows[:2]


def _with_mean(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if is_finite(row["mean"])]
