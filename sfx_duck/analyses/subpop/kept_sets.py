"""Each unit's effect, groups and confidence sets, kept in the database.

A unit is a row or, under `qr`, a row at one tau. Under multiple imputations each implicate has its
own table, and SQL pools them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from sfx_duck.effects.cut import SIDES
from sfx_duck.effects.quantiles import TIE_TOLERANCE
from sfx_duck.engine.batch import KEY
from sfx_duck.engine.queries import Query
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.row_level import joined_to_source
from sfx_duck.sample.sample import Sample
from sfx_duck.sqltext import double, literal

FLAG_SCHEMA = pa.schema(
    [
        (KEY, pa.int64()),
        ("population", pa.int16()),  # its index
        ("tau", pa.int16()),  # its place among the taus
        ("sfx_effect", pa.float64()),
        ("sfx_least", pa.bool_()),
        ("sfx_most", pa.bool_()),
        ("sfx_in_least_set", pa.bool_()),
        ("sfx_in_most_set", pa.bool_()),
        ("sfx_shrunk_effect", pa.float64()),
    ]
)
# For each flag, the column of the table `populations` that counts it.
_COUNT_COLUMNS = {
    "sfx_least": "least_units",
    "sfx_most": "most_units",
    "sfx_in_least_set": "least_set_units",
    "sfx_in_most_set": "most_set_units",
}
_SHOWN_COLUMNS = (
    "sfx_effect",
    "sfx_most",
    "sfx_least",
    "sfx_in_most_set",
    "sfx_in_least_set",
    "sfx_shrunk_effect",
)
_UNIT_KEYS = f"{KEY}, population, tau"


@dataclass(frozen=True)
class KeptSets:
    sample: Sample
    table: str  # a temporary one or a subquery, with FLAG_SCHEMA
    u: float
    columns: dict[str, dict[str, Any]]  # of the table `populations`, by the population's label
    further_shown: tuple[str, ...] = ()  # columns of `table` beyond FLAG_SCHEMA, for `units`

    @classmethod
    def of(
        cls, sample: Sample, table: str, u: float, more_aggregates: Sequence[str] = ()
    ) -> KeptSets:
        """Counts the flags in each population. `more_aggregates` is SQL for further columns."""
        counts = [f"{count_if(flag)} AS {name}" for flag, name in _COUNT_COLUMNS.items()]
        aggregates = ", ".join([*counts, *more_aggregates])
        by_population = sample.engine.fetch(
            f"SELECT population, {aggregates} FROM {table} AS units GROUP BY population"
        )
        columns = {}
        for row in by_population.to_pylist():
            index = row.pop("population")
            columns[sample.populations[index].label] = row
        return cls(sample, table, u, columns)

    def units(self, wide: bool, drawn: Sequence[str] | None = None) -> Query:
        """The table `units`. Unless `wide`, a row_id stands for all of the source's columns."""
        # `joined_to_source` gives our table the alias `kept`.
        labels = dict(enumerate(population.label for population in self.sample.populations))
        items = [f"{_case_sql('kept.population', labels)} AS sfx_population"]
        if self.sample.taus:
            items.append(f"{_case_sql('kept.tau', dict(enumerate(self.sample.taus)))} AS sfx_tau")
        items += [f"kept.{name}" for name in (*_SHOWN_COLUMNS, *self.further_shown)]
        return joined_to_source(self.sample, self.table, items, wide, drawn)

    def without_caches(self) -> KeptSets:
        return replace(self, sample=self.sample.without_caches())

    def pooled_with(self, others: Sequence[KeptSets]) -> KeptSets:
        """Over implicates: the groups by each unit's mean effect.

        A set holds its pooled group, and every implicate's set.
        """
        means = _mean_effects_sql(self.sample, [sets.table for sets in (self, *others)])
        cuts = self.sample.engine.fetch(_thresholds_sql(means, self.u)).to_pylist()
        flags, aggregates = [], []
        # With its sign, an effect is in either group if it is at most the limit.
        for side, sign in (("least", 1), ("most", -1)):
            thresholds, limits = {}, {}
            for cut in cuts:
                thresholds[cut["population"]] = cut[side]
                limits[cut["population"]] = sign * cut[side] + TIE_TOLERANCE * cut["size"]
            in_group = f"{sign} * sfx_effect <= {_case_sql('population', limits)}"
            flags.append(f"{in_group} AS sfx_{side}")
            flags.append(f"({in_group} OR in_{side}) AS sfx_in_{side}_set")
            aggregates.append(f"min({_case_sql('population', thresholds)}) AS {side}_threshold")
            aggregates.append(f"sum(CASE WHEN sfx_{side} THEN w END) / sum(w) AS {side}_share")
        columns = ", ".join([_UNIT_KEYS, "sfx_effect", "sfx_shrunk_effect", "w", *flags])
        table = f"(SELECT {columns} FROM ({means}) AS means)"
        return KeptSets.of(self.sample, table, self.u, aggregates)


def _mean_effects_sql(sample: Sample, tables: Sequence[str]) -> str:
    """Each unit's mean effects over the tables, its weight `w`, and whether any has it in a set."""
    stacked = " UNION ALL ".join(f"SELECT * FROM {table}" for table in tables)
    in_any_set = ", ".join(f"{count_if(f'sfx_in_{side}_set')} > 0 AS in_{side}" for side in SIDES)
    weights = sample.selection.select(
        [f"{sample.roles.key} AS {KEY}", f"{sample.weight or 1} AS w"]
    )
    return (
        f"SELECT {_UNIT_KEYS}, avg(sfx_effect) AS sfx_effect, min(w) AS w, {in_any_set}, "
        "CASE WHEN count(sfx_shrunk_effect) = count(*) THEN avg(sfx_shrunk_effect) END "
        "AS sfx_shrunk_effect "
        f"FROM ({stacked}) AS flags JOIN ({weights}) AS weighted USING ({KEY}) "
        f"GROUP BY {_UNIT_KEYS}"
    )


def _thresholds_sql(means: str, u: float) -> str:
    """For each population: Q(u) of its effects, its mirror image, and the largest |effect|."""

    def reaches_u(direction: str) -> str:
        return (
            f"sum(w) OVER (PARTITION BY population ORDER BY sfx_effect {direction}) "
            f"/ sum(w) OVER (PARTITION BY population) >= {double(u * (1 - TIE_TOLERANCE))}"
        )

    ranked = (
        f"SELECT population, sfx_effect, {reaches_u('ASC')} AS past_least, "
        f"{reaches_u('DESC')} AS past_most FROM ({means}) AS means WHERE w > 0"
    )
    return (
        'SELECT population, min(CASE WHEN past_least THEN sfx_effect END) AS "least", '
        'max(CASE WHEN past_most THEN sfx_effect END) AS "most", max(abs(sfx_effect)) AS "size" '
        f"FROM ({ranked}) AS ranked GROUP BY population"
    )


def _case_sql(column: str, values: Mapping[int, Any]) -> str:
    """SQL that looks a column of whole numbers up in `values`."""
    branches = " ".join(f"WHEN {code} THEN {literal(value)}" for code, value in values.items())
    return f"CASE {column} {branches} END"
