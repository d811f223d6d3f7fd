"""The bootstrap's multipliers: how many times each PSU counts in each draw.

A PSU (primary sampling unit) is what a draw resamples: a row, a cluster or a bucket of them. The
multipliers are made by the queries sql/multipliers_*.sql, from hashes of the seed, the draw and the
PSU. So they are the same on every engine and at any number of threads.
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sfx_duck.arrays import Array, blocks
from sfx_duck.arrow_arrays import from_numpy, to_numpy
from sfx_duck.engine.duck import arrow_reader, reading, utility_database
from sfx_duck.engine.workers import Workers
from sfx_duck.sqltext import script

# A cell is one PSU in one draw. Planning a query costs as much as making 300,000 cells.
_MIN_CELLS_PER_QUERY = 1 << 18
_MAX_CELLS_PER_QUERY = 1 << 22
_RESCALED_CELLS = 1 << 19


@dataclass(frozen=True)
class StrataPlan:
    """The PSUs of a design with strata. Those of a stratum are numbered consecutively."""

    psus: Array  # (strata,): how many each has
    members: Array  # (PSUs,): the clusters or rows in each, which is 1 unless it is a bucket
    is_certain: bool  # whether a stratum's only member was sampled with certainty

    @property
    def first_psus(self) -> Array:
        """(strata,)"""
        return np.cumsum(self.psus) - self.psus

    @property
    def stratum_of_psu(self) -> Array:
        """(PSUs,)"""
        return np.repeat(np.arange(len(self.psus)), self.psus)

    @property
    def stratum_members(self) -> Array:
        """(strata,)"""
        return np.add.reduceat(self.members, self.first_psus)

    def for_sql(self) -> pa.Table:
        """The table that sql/multipliers_rao_wu.sql reads."""
        strata = self.stratum_of_psu
        columns = [np.arange(len(strata)), self.first_psus[strata], self.psus[strata]]
        return pa.table(list(map(from_numpy, columns)), names=["psu", "first_psu", "m"])

    def rescaled(self, picks: Array) -> Array:
        """Multipliers, from the (draws, PSUs) times that each PSU was picked.

        The factor is m / (m - 1) where a stratum's m PSUs are of one size. Where they are buckets
        of unequal size, it keeps the stratum's size fixed, as the design did.

        A stratum of one member has no variance if that was certain. Otherwise its multiplier is 0
        or 2, which gives it a variance about the grand mean.
        """
        strata = self.stratum_of_psu
        is_lonely = self.psus[strata] == 1
        if (self.members == self.members[self.first_psus][strata]).all():
            picked_members = (self.psus[strata] - 1) * self.members
        else:
            picked_members = np.add.reduceat(picks * self.members, self.first_psus, 1)[:, strata]
        multipliers = picks * self.stratum_members[strata].astype(float)
        multipliers /= np.maximum(picked_members, 1)
        multipliers[:, is_lonely] = 1 if self.is_certain else 2 * picks[:, is_lonely]
        return multipliers


def salt(seed: int, purpose: str) -> int:
    """A 32-bit number to mix into a hash, unrelated between seeds and between purposes."""
    digest = hashlib.sha256(f"{purpose} {seed}".encode()).digest()
    return int.from_bytes(digest[:4])


def multipliers(
    kind: str, psus: int, draws: int, seed: int, workers: Workers, plan: StrataPlan | None = None
) -> Array:
    """The multipliers, (draws + 1, psus). Row 0 is all ones: the sample itself.

    `kind` is "nonpar" (multinomial counts), "weighted" (exponential weights) or "rao_wu"
    (resampling within strata). The last needs `plan`, which has each PSU's stratum.
    """
    matrix = np.zeros((draws + 1, psus), np.float32)
    matrix[0] = 1
    database = utility_database()
    # The purposes are hashed, so other words would give other draws.
    psu_salt = salt(seed, "unit_salt")
    draw_salt = salt(seed, "draw_salt")

    def fill(block: slice) -> None:
        sql = script(f"multipliers_{kind}").format(
            psus=psus, start=block.start, stop=block.stop, psu_salt=psu_salt, draw_salt=draw_salt
        )
        cells = matrix[block].reshape(-1)  # a view
        with reading(), database.cursor() as cursor:
            if plan is not None:
                cursor.register("plan", plan.for_sql())
            for batch in arrow_reader(cursor.sql(sql)):
                amounts = to_numpy(batch["multiplier"]) if kind == "weighted" else np.float32(1)
                # A PSU that a draw picks twice comes in two rows.
                np.add.at(cells, to_numpy(batch["cell"]), amounts)
        if plan is not None:
            for few_draws in blocks(block.stop, psus, start=block.start, values=_RESCALED_CELLS):
                matrix[few_draws] = plan.rescaled(matrix[few_draws])

    cells_per_thread = math.ceil(draws / workers.threads) * psus
    cells_per_query = min(_MAX_CELLS_PER_QUERY, max(_MIN_CELLS_PER_QUERY, cells_per_thread))
    draw_blocks = blocks(draws + 1, psus, start=1, values=cells_per_query)
    for _ in workers.map(fill, draw_blocks):
        pass  # `map` is lazy
    return matrix
