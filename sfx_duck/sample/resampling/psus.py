"""Decide what draws resample, and number those primary sampling units (PSUs) in SQL.

The design's members are its clusters or, without clusters, its rows. While they are few, each
member is a PSU. Otherwise they are dealt at random into about `BUCKETS` buckets, within their
strata, and each bucket is a PSU. That bounds the number of multipliers, however large the table.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.arrow_arrays import from_values
from sfx_duck.columns import Column, joint_identifier
from sfx_duck.engine.batch import KEY, PSU
from sfx_duck.engine.multipliers import StrataPlan, salt
from sfx_duck.errors import DataError, counted, listing
from sfx_duck.notes import Note, warning
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.missing import all_present
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import literal, script

BUCKETS = 2048  # a power of two, so that the low bits of a hash choose one
FEW_DEGREES = 10  # fewer degrees of freedom than this get a warning
# Within both limits, each member is a PSU. The first depends on how the draws are refitted.
_MOST_UNBUCKETED_MEMBERS = {"exact": 20_000, "linear": 4_096}
_MOST_UNBUCKETED_MULTIPLIERS = 50_000_000
# Beyond this, a table of the strata is quicker to upload than to spell out in each query.
_MOST_STRATA_IN_SQL = 200

# Columns of the queries here.
_STRATUM = "sfx_stratum"
_CLUSTER = "sfx_cluster"


@dataclass(frozen=True)
class _Stratum:
    """A design without strata has one of these, which holds all members."""

    key: int
    label: str
    members: int
    weightless: int = 0  # clusters whose rows all have zero weight

    @property
    def members_with_weight(self) -> int:
        return self.members - self.weightless


class Resampling:
    """The PSUs of a design.

    Attributes:
        psus: How many there are.
        psu_name: What one is: "row", "cluster" or "bucket".
        plan: Under strata, each PSU's stratum and size. Otherwise None.
        degrees_of_freedom: None without clusters and strata.
        notes: What a reader should know of the design.
    """

    def __init__(
        self,
        selection: Selection,
        cluster: Sequence[Column],
        strata: Sequence[Column],
        row_count: int,
        refit: str,
        options: FitOptions,
        weights: Column | None,
    ) -> None:
        """`weights` are needed only if some are zero."""
        self._selection = selection
        self._cluster_columns = cluster
        self._strata_columns = strata
        self._weights = weights
        self._salt = salt(options.seed, "buckets")
        self._member_name = "cluster" if cluster else "row"
        self._member_key = _CLUSTER if cluster else KEY

        has_design = bool(cluster or strata)
        self._strata = self._read_strata() if has_design else [_Stratum(0, "", row_count)]
        self._members = sum(stratum.members for stratum in self._strata)
        if self._members < 2:
            raise DataError(f"There is one {self._member_name} only, so nothing can be resampled.")
        self.is_bucketed = _needs_buckets(self._members, refit, options.draws)
        self.psus = int(self._psu_counts().sum())
        self.psu_name = "bucket" if self.is_bucketed else self._member_name

        notes = []
        if self.is_bucketed:
            members = counted(self._members, self._member_name)
            notes.append(Note(f"The {members} were resampled in {self.psus:,} random buckets."))

        self.plan: StrataPlan | None = None
        if strata:
            # A lonely stratum has one member, and so no variance that draws could measure.
            lonely = [index for index, stratum in enumerate(self._strata) if stratum.members == 1]
            if lonely:
                notes.append(self._check_lonely_strata(lonely, options.lonely_strata))
            self._plan_strata(lonely, options.lonely_strata)

        self.degrees_of_freedom: int | None = None
        if has_design:
            self.degrees_of_freedom = self._count_degrees_of_freedom()
            if cluster and self.degrees_of_freedom < FEW_DEGREES:
                notes.append(self._few_clusters_warning(self.degrees_of_freedom))
        self.notes = tuple(notes)

    # The design

    def _read_strata(self) -> list[_Stratum]:
        label = "''"
        if self._strata_columns:
            texts = [f"CAST({column.sql} AS VARCHAR)" for column in self._strata_columns]
            label = " || ', ' || ".join(texts)
        items = [f"{label} AS name"]
        members = f"count(DISTINCT {_CLUSTER})" if self._cluster_columns else "count(*)"
        weightless = "0"
        if self._cluster_columns and self._weights:
            items.append(f"{self._weights.number} AS weight")
            weightless = f"{members} - count(DISTINCT CASE WHEN weight > 0 THEN {_CLUSTER} END)"
        strata = self._selection.engine.fetch(
            f"SELECT {_STRATUM} AS key, min(name) AS label, {members} AS members, "
            f"{weightless} AS weightless FROM ({self._select_design(items)}) AS design "
            f"GROUP BY {_STRATUM} ORDER BY {_STRATUM} LIMIT {limits.STRATA + 1}"
        )
        if len(strata) > limits.STRATA:
            raise DataError(f"There are more than {limits.STRATA:,} strata. Merge similar ones.")
        return [_Stratum(**row) for row in strata.to_pylist()]

    def _psu_counts(self) -> Array:
        """The PSUs of each stratum. Buckets are shared out in proportion to members."""
        members = np.array([stratum.members for stratum in self._strata])
        if not self.is_bucketed:
            return members
        buckets = np.maximum(2, np.round(BUCKETS * members / self._members).astype(int))
        return np.minimum(members, buckets)

    def _check_lonely_strata(self, lonely: list[int], remedy: str) -> Note:
        """Refuse the strata of one member, or give a note on their remedy."""
        subject = "Stratum" if len(lonely) == 1 else "Each of the strata"
        labels = listing(self._strata[index].label for index in lonely)
        fault = f"{subject} {labels} has one {self._member_name}"
        if remedy == "error":
            raise DataError(
                f"{fault}, so its variance is unknown. Set lonely_strata to 'certainty' (it adds "
                "none), 'adjust' (measure it about the grand mean) or 'merge' (pool such strata)."
            )
        if remedy == "certainty" and len(lonely) == len(self._strata):
            raise DataError(f"{fault}, which leaves no variance. Give coarser strata, or none.")
        return Note(f"{fault}; lonely_strata={remedy!r} was applied.")

    def _plan_strata(self, lonely: list[int], remedy: str) -> None:
        """Set `plan`.

        Draws resample within pools. Each stratum is a pool, except that the remedy "merge" makes
        one pool of the lonely strata. Those move to the end, so that a pool's PSUs are adjacent.
        """
        merged = _strata_to_merge(lonely) if remedy == "merge" else []
        unmerged = sorted(set(range(len(self._strata))) - set(merged))
        self._strata = [self._strata[index] for index in unmerged + merged]
        # The merged strata share the pool that follows the last unmerged one.
        pool_of_stratum = np.minimum(np.arange(len(self._strata)), len(unmerged))

        psu_counts = self._psu_counts()
        members = np.array([stratum.members for stratum in self._strata])
        stratum_of_psu = np.repeat(np.arange(len(members)), psu_counts)
        first_psus = np.cumsum(psu_counts) - psu_counts
        place_in_stratum = np.arange(self.psus) - first_psus[stratum_of_psu]
        # Members are dealt in turn, so the first PSUs get one more than the others.
        fewest, left_over = np.divmod(members, psu_counts)
        members_of_psu = fewest[stratum_of_psu] + (place_in_stratum < left_over[stratum_of_psu])
        psus_of_pool = np.bincount(pool_of_stratum[stratum_of_psu])
        self.plan = StrataPlan(psus_of_pool, members_of_psu, remedy == "certainty")

    def _count_degrees_of_freedom(self) -> int:
        """PSUs minus strata. As in R's survey, those without any weight do not count."""
        pools = 1 if self.plan is None else len(self.plan.psus)
        members_with_weight = [stratum.members_with_weight for stratum in self._strata]
        psus = min(self.psus, sum(members_with_weight))
        strata = max(1, pools - members_with_weight.count(0))
        return max(1, psus - strata)

    def _few_clusters_warning(self, degrees_of_freedom: int) -> Note:
        with_weight = sum(stratum.members_with_weight for stratum in self._strata)
        clusters = counted(with_weight, "cluster")
        if with_weight < self._members:
            clusters += " with weight"
        return warning(
            f"The {clusters} leave only {counted(degrees_of_freedom, 'degree')} of freedom, so the "
            "standard errors are unreliable, and may be far too small. Use data from more clusters."
        )

    # Numbering the PSUs in SQL

    @property
    def design_items(self) -> list[str]:
        """The items that a query must select, beside KEY, before it is given to `with_psus`."""
        items = []
        if self._strata_columns:
            items.append(f"{joint_identifier(self._strata_columns)} AS {_STRATUM}")
        elif self._cluster_columns:
            items.append(f"0 AS {_STRATUM}")
        if self._cluster_columns:
            items.append(f"{joint_identifier(self._cluster_columns)} AS {_CLUSTER}")
        return items

    def with_psus(self, rows: str) -> str:
        """The query `rows` with a PSU column added. It must select KEY and `design_items`."""
        if self.is_bucketed and not self._strata_columns:
            bucket = f"CAST(sfx_hash & {BUCKETS - 1} AS INTEGER) AS {PSU}"
            return f"SELECT *, {bucket} FROM ({self._with_hashes(rows)}) AS hashed"
        if not self._cluster_columns:
            return self._number_members(rows)
        clusters = f"SELECT DISTINCT * FROM ({self._select_design()}) AS design"
        return (
            f"SELECT members.*, ranked.{PSU} FROM ({rows}) AS members "
            f"JOIN ({self._number_members(clusters)}) AS ranked USING ({_STRATUM}, {_CLUSTER})"
        )

    def _select_design(self, extra_items: Sequence[str] = ()) -> str:
        """A query of each row's stratum and cluster."""
        where = None
        if self._cluster_columns:
            # A cluster stays in the design even if none of its rows is complete.
            where = all_present([*self._cluster_columns, *self._strata_columns])
        return self._selection.select([*self.design_items, *extra_items], where)

    def _with_hashes(self, rows: str) -> str:
        """The query with a column sfx_hash, which is random but fixed by the member and seed."""
        return script("row_hash").format(rows=rows, key=self._member_key, salt=self._salt)

    def _number_members(self, members: str) -> str:
        """Add a PSU column to a query that has one row for each member."""
        if not self._strata_columns:
            rank = f"row_number() OVER (ORDER BY {self._member_key}) - 1"
            return f"SELECT *, CAST({rank} AS INTEGER) AS {PSU} FROM ({members}) AS members"
        # Deal a stratum's members to its buckets in random order, so that their sizes are even.
        order = f"sfx_hash, {self._member_key}" if self.is_bucketed else self._member_key
        rank = f"row_number() OVER (PARTITION BY {_STRATUM} ORDER BY {order}) - 1"
        return (
            f"SELECT members.*, CAST(sfx_first + ({rank}) % sfx_size AS INTEGER) AS {PSU} "
            f"FROM ({self._with_hashes(members)}) AS members "
            f"JOIN {self._strata_table} ON {_STRATUM} = sfx_planned"
        )

    @functools.cached_property
    def _strata_table(self) -> str:
        """What to join for each stratum's key, its first PSU and its number of PSUs."""
        psu_counts = self._psu_counts()
        columns = {
            "sfx_planned": [stratum.key for stratum in self._strata],
            "sfx_first": (np.cumsum(psu_counts) - psu_counts).tolist(),
            "sfx_size": psu_counts.tolist(),
        }
        if len(self._strata) > _MOST_STRATA_IN_SQL:
            arrays = [from_values(values, pa.int64()) for values in columns.values()]
            table = self._selection.engine.upload(pa.table(arrays, names=list(columns)))
            return f"{table} AS plan"
        rows = []
        for key, first_psu, psu_count in zip(*columns.values(), strict=True):
            rows.append(f"({literal(key)}, {first_psu}, {psu_count})")
        return f"(VALUES {', '.join(rows)}) AS plan({', '.join(columns)})"


def _needs_buckets(members: int, refit: str, draws: int) -> bool:
    if members <= 2 * BUCKETS:
        return False
    return (
        members > _MOST_UNBUCKETED_MEMBERS[refit] or members * draws > _MOST_UNBUCKETED_MULTIPLIERS
    )


def _strata_to_merge(lonely: list[int]) -> list[int]:
    """The indices of the lonely strata and, if there is only one, of a neighbour for it."""
    if len(lonely) != 1:
        return lonely
    (index,) = lonely
    neighbour = index - 1 if index > 0 else 1
    return [index, neighbour]
