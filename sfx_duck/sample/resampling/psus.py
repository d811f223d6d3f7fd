"""Decide what is resampled (rows, clusters or buckets of them), and number those PSUs in SQL."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sfx_duck import limits
from sfx_duck.columns import Column, joint_identifier
from sfx_duck.engine.batch import KEY, PSU
from sfx_duck.engine.multipliers import salt
from sfx_duck.errors import DataError, counted, listing
from sfx_duck.notes import Note, warning
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.missing import all_present
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import literal, script

BUCKETS = 2048
# Up to here each row or cluster has a multiplier of its own.
OWN_PSUS = {"exact": 20_000, "linear": 4_096}
_OWN_MULTIPLIERS = 50_000_000
FEW_DEGREES = 10
_STRATUM, _CLUSTER = "sfx_stratum", "sfx_cluster"


@dataclass(frozen=True)
class _Stratum:
    key: int
    label: str
    clusters: int
    weightless: int = 0  # clusters whose rows all have zero weight


class Resampling:
    def __init__(
        self,
        selection: Selection,
        cluster: Sequence[Column],
        strata: Sequence[Column],
        rows: int,
        refit: str,
        options: FitOptions,
        weights: Column | None,
    ) -> None:
        """`weights` are needed only if some are zero."""
        notes: list[Note] = []
        self._selection = selection
        self._cluster = cluster
        self._strata = strata
        self._weights = weights
        self._salt = salt(options.seed, "buckets")
        self._found = self._count_clusters() if cluster or strata else [_Stratum(0, "", rows)]
        total = sum(stratum.clusters for stratum in self._found)
        sampled = "cluster" if cluster else "row"
        if total < 2:
            raise DataError(f"There is one {sampled} only, so nothing can be resampled.")
        too_many = total > OWN_PSUS[refit] or total * options.draws > _OWN_MULTIPLIERS
        self.is_bucketed = too_many and total > 2 * BUCKETS
        self._sizes = [self._psus_in(stratum, total) for stratum in self._found]
        self.psus = sum(self._sizes)
        self.psu_name = "bucket" if self.is_bucketed else sampled
        if self.is_bucketed:
            notes.append(
                Note(
                    f"The {counted(total, sampled)} were resampled in {self.psus:,} random buckets."
                )
            )
        lonely = [at for at, stratum in enumerate(self._found) if strata and stratum.clusters == 1]
        if lonely:
            notes.append(self._lonely_note(lonely, options.lonely_strata))
        self.plan = self._plan(lonely, options.lonely_strata) if strata else None
        self.degrees_of_freedom = self._degrees_of_freedom() if cluster or strata else None
        if cluster and (freedom := self._degrees_of_freedom()) < FEW_DEGREES:
            weighty = total - sum(stratum.weightless for stratum in self._found)
            notes.append(
                warning(
                    f"The {counted(weighty, 'cluster')}{' with weight' * (weighty < total)} leave "
                    f"only {counted(freedom, 'degree')} of freedom, so the standard errors are "
                    "unreliable, and may be far too small. Use data from more clusters."
                )
            )
        self.notes = tuple(notes)

    def _psus_in(self, stratum: _Stratum, total: int) -> int:
        share = max(2, round(BUCKETS * stratum.clusters / total))
        return min(stratum.clusters, share) if self.is_bucketed else stratum.clusters

    def _degrees_of_freedom(self) -> int:
        """PSUs minus strata. As in R's survey, those without any weight do not count."""
        strata = 1 if self.plan is None else len(set(self.plan["first_psu"].to_pylist()))
        weighty = [own.clusters - own.weightless for own in self._found]
        empty_strata = weighty.count(0)
        return max(1, min(self.psus, sum(weighty)) - max(1, strata - empty_strata))

    @property
    def columns(self) -> list[str]:
        """What `numbered` needs in its rows, beside the key."""
        stratum = joint_identifier(self._strata) if self._strata else "0"
        listed = [f"{stratum} AS {_STRATUM}"] if self._cluster or self._strata else []
        return listed + [f"{joint_identifier(self._cluster)} AS {_CLUSTER}"] * bool(self._cluster)

    def _design_rows(self, extra: Sequence[str] = ()) -> str:
        # A cluster stays in the design even if none of its rows is complete.
        where = all_present([*self._cluster, *self._strata]) if self._cluster else None
        return self._selection.select([*self.columns, *extra], where)

    def _count_clusters(self) -> list[_Stratum]:
        name = " || ', ' || ".join(f"CAST({c.sql} AS VARCHAR)" for c in self._strata) or "''"
        count = f"count(DISTINCT {_CLUSTER})" if self._cluster else "count(*)"
        extra, weightless = [f"{name} AS name"], "0"
        if self._cluster and self._weights:
            extra.append(f"{self._weights.number} AS weight")
            weightless = f"{count} - count(DISTINCT CASE WHEN weight > 0 THEN {_CLUSTER} END)"
        found = self._selection.engine.fetch(
            f"SELECT {_STRATUM} AS key, min(name) AS label, {count} AS clusters, "
            f"{weightless} AS weightless FROM ({self._design_rows(extra)}) AS design "
            f"GROUP BY {_STRATUM} ORDER BY {_STRATUM} LIMIT {limits.STRATA + 1}"
        )
        if len(found) > limits.STRATA:
            raise DataError(f"There are more than {limits.STRATA:,} strata. Merge similar ones.")
        return [_Stratum(**row) for row in found.to_pylist()]

    def _plan(self, lonely: list[int], remedy: str) -> pa.Table:
        """Each PSU's stratum and size, for `multipliers_rao_wu.sql`."""
        pools = [[at] for at in range(len(self._found))]
        if lonely and remedy == "merge":
            neighbour = lonely[0] - 1 if lonely[0] else 1
            merged = lonely if len(lonely) > 1 else [*lonely, neighbour]
            pools = [pool for pool in pools if pool[0] not in merged] + [merged]
        order = [at for pool in pools for at in pool]
        self._found, self._sizes = [self._found[i] for i in order], [self._sizes[i] for i in order]
        clusters = np.concatenate(
            [
                stratum.clusters // size + (np.arange(size) < stratum.clusters % size)
                for stratum, size in zip(self._found, self._sizes, strict=True)
            ]
        )
        pool_of = np.repeat(np.repeat(np.arange(len(pools)), list(map(len, pools))), self._sizes)
        m = np.bincount(pool_of)
        return pa.table(
            {
                "psu": np.arange(self.psus),
                "first_psu": (np.cumsum(m) - m)[pool_of],
                "m": m[pool_of],
                "clusters": clusters,
                "stratum_clusters": np.bincount(pool_of, clusters)[pool_of],
                "certain": np.full(self.psus, remedy == "certainty"),
            }
        )

    def _lonely_note(self, lonely: list[int], remedy: str) -> Note:
        labels = listing(self._found[at].label for at in lonely)
        member = "cluster" if self._cluster else "row"
        found = (
            f"{'Stratum' if len(lonely) == 1 else 'Each of the strata'} {labels} has one {member}"
        )
        if remedy == "error":
            raise DataError(
                f"{found}, so its variance is unknown. Set lonely_strata to 'certainty' (it adds "
                "none), 'adjust' (measure it about the grand mean) or 'merge' (pool such strata)."
            )
        if remedy == "certainty" and len(lonely) == len(self._found):
            raise DataError(f"{found}, which leaves no variance. Give coarser strata, or none.")
        return Note(f"{found}; lonely_strata={remedy!r} was applied.")

    def numbered(self, rows: str) -> str:
        """The rows with their PSU. They hold KEY and `columns`."""
        member = _CLUSTER if self._cluster else KEY
        if self.is_bucketed and not self._strata:
            bucket = f"CAST(sfx_hash & {BUCKETS - 1} AS INTEGER) AS {PSU}"
            return f"SELECT *, {bucket} FROM ({self._hashed(rows, member)}) AS hashed"
        if not self._cluster:
            return self._ranked(rows, member)
        clusters = f"SELECT DISTINCT * FROM ({self._design_rows()}) AS design"
        return (
            f"SELECT members.*, ranked.{PSU} FROM ({rows}) AS members "
            f"JOIN ({self._ranked(clusters, member)}) AS ranked USING ({_STRATUM}, {_CLUSTER})"
        )

    def _hashed(self, rows: str, member: str) -> str:
        return script("row_hash").format(rows=rows, key=member, salt=self._salt)

    def _ranked(self, rows: str, member: str) -> str:
        if not self._strata:
            rank = f"row_number() OVER (ORDER BY {member}) - 1"
            return f"SELECT *, CAST({rank} AS INTEGER) AS {PSU} FROM ({rows}) AS members"
        # Deal a stratum's members to its buckets in random order, so that sizes are even.
        order = f"sfx_hash, {member}" if self.is_bucketed else member
        rank = f"row_number() OVER (PARTITION BY {_STRATUM} ORDER BY {order}) - 1"
        firsts = np.cumsum(self._sizes) - self._sizes
        values = ", ".join(
            f"({literal(stratum.key)}, {first}, {size})"
            for stratum, first, size in zip(self._found, firsts, self._sizes, strict=True)
        )
        return (
            f"SELECT members.*, CAST(sfx_first + ({rank}) % sfx_size AS INTEGER) AS {PSU} "
            f"FROM ({self._hashed(rows, member)}) AS members "
            f"JOIN (VALUES {values}) AS plan(sfx_planned, sfx_first, sfx_size) "
            f"ON {_STRATUM} = sfx_planned"
        )
