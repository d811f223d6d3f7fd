"""Each unit's effect, groups and confidence sets, kept in the database."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from sfx_duck.effects.groups import SIDES
from sfx_duck.effects.quantiles import SLACK
from sfx_duck.engine.batch import KEY
from sfx_duck.engine.queries import Query
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.row_level import joined_to_source
from sfx_duck.sample.sample import Sample
from sfx_duck.sqltext import double, literal

_COUNTS = {f"sfx_{side}": f"{side}_units" for side in SIDES}
_COUNTS |= {f"sfx_in_{side}_set": f"{side}_set_units" for side in SIDES}
FLAG_SCHEMA = pa.schema(
    [(KEY, pa.int64()), ("population", pa.int16()), ("tau", pa.int16())]
    + [("sfx_effect", pa.float64())]
    + [(name, pa.bool_()) for name in _COUNTS]
)


@dataclass(frozen=True)
class KeptSets:
    sample: Sample
    table: str  # a temporary one or a subquery, with FLAG_SCHEMA
    u: float
    columns: dict[str, dict[str, Any]]  # of the table `populations`, by population

    @classmethod
    def of(cls, sample: Sample, table: str, u: float, *more: str) -> KeptSets:
        items = [*(f"{count_if(flag)} AS {name}" for flag, name in _COUNTS.items()), *more]
        found = sample.engine.fetch(
            f"SELECT population, {', '.join(items)} FROM {table} AS own GROUP BY population"
        )
        columns = {
            sample.populations[row.pop("population")].label: row for row in found.to_pylist()
        }
        return cls(sample, table, u, columns)

    def units(self, wide: bool) -> Query:
        """With all of the source's columns if `wide`, else perhaps with the row_id alone."""
        labels = [population.label for population in self.sample.populations]
        items = [f"{_lookup('own.population', labels)} AS sfx_population"]
        if self.sample.taus:
            items.append(f"{_lookup('own.tau', self.sample.taus)} AS sfx_tau")
        names = ("effect", "most", "least", "in_most_set", "in_least_set")
        items += [f"own.sfx_{name}" for name in names]
        return joined_to_source(self.sample, self.table, items, wide)

    def without_caches(self) -> KeptSets:
        return replace(self, sample=self.sample.without_caches())

    def pooled_with(self, others: Sequence[KeptSets]) -> KeptSets:
        """The groups by each unit's mean effect. A set holds every implicate's set too."""
        sample, keys = self.sample, f"{KEY}, population, tau"
        each = " UNION ALL ".join(f"SELECT * FROM {own.table}" for own in (self, *others))
        in_any = "".join(f", {count_if(f'sfx_in_{side}_set')} > 0 AS in_{side}" for side in SIDES)
        weights = sample.selection.select(
            [f"{sample.roles.key} AS {KEY}", f"{sample.weight or 1} AS w"]
        )
        means = (
            f"SELECT {keys}, avg(sfx_effect) AS sfx_effect, min(w) AS w{in_any} "
            f"FROM ({each}) AS flags JOIN ({weights}) AS weighted USING ({KEY}) GROUP BY {keys}"
        )
        cuts = sample.engine.fetch(_thresholds(means, self.u)).to_pylist()
        flags, facts = [], []
        for side, sign in zip(SIDES, (1, -1), strict=True):
            edges = {own["population"]: sign * own[side] + SLACK * own["size"] for own in cuts}
            inside = f"{sign} * sfx_effect <= {_lookup('population', edges)}"
            flags += [f"{inside} AS sfx_{side}", f"({inside} OR in_{side}) AS sfx_in_{side}_set"]
            thresholds = _lookup("population", {own["population"]: own[side] for own in cuts})
            facts += [
                f"min({thresholds}) AS {side}_threshold",
                f"sum(CASE WHEN sfx_{side} THEN w END) / sum(w) AS {side}_share",
            ]
        table = f"(SELECT {keys}, sfx_effect, w, {', '.join(flags)} FROM ({means}) AS means)"
        return KeptSets.of(sample, table, self.u, *facts)


def _thresholds(means: str, u: float) -> str:
    """Q(u) of each population's effects, and its mirror image."""
    shares = ", ".join(
        f"sum(w) OVER (PARTITION BY population ORDER BY sfx_effect {order}) "
        f"/ sum(w) OVER (PARTITION BY population) >= {double(u * (1 - SLACK))} AS {name}"
        for name, order in (("past_least", "ASC"), ("past_most", "DESC"))
    )
    return (
        'SELECT population, min(CASE WHEN past_least THEN sfx_effect END) AS "least", '
        'max(CASE WHEN past_most THEN sfx_effect END) AS "most", max(abs(sfx_effect)) AS "size" '
        f"FROM (SELECT population, sfx_effect, {shares} FROM ({means}) AS means WHERE w > 0) "
        "AS ranked GROUP BY population"
    )


def _lookup(code: str, values: Sequence[Any] | dict[int, Any]) -> str:
    pairs = values.items() if isinstance(values, dict) else enumerate(values)
    return f"CASE {code} {' '.join(f'WHEN {at} THEN {literal(own)}' for at, own in pairs)} END"
