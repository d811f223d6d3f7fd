"""The bootstrap's multipliers: how many times each PSU counts in each draw.

A PSU (primary sampling unit) is what a draw resamples: a row, a cluster or a bucket of them. The
multipliers are made by the queries sql/multipliers_*.sql, from hashes of the seed, the draw and the
PSU. So they are the same on every engine and at any number of threads.
"""

from __future__ import annotations

import hashlib
import math

import numpy as np
import pyarrow as pa

from sfx_duck.arrays import Array, blocks
from sfx_duck.arrow_arrays import to_numpy
from sfx_duck.engine.duck import arrow_reader, reading, utility_database
from sfx_duck.engine.workers import Workers
from sfx_duck.sqltext import script

# A cell is one PSU in one draw. Planning a query costs as much as making 300,000 cells.
_MIN_CELLS_PER_QUERY = 1 << 18
_MAX_CELLS_PER_QUERY = 1 << 20


def salt(seed: int, purpose: str) -> int:
    """A 32-bit number to mix into a hash, unrelated between seeds and between purposes."""
    digest = hashlib.sha256(f"{purpose} {seed}".encode()).digest()
    return int.from_bytes(digest[:4])


def multipliers(
    kind: str, psus: int, draws: int, seed: int, workers: Workers, plan: pa.Table | None = None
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
                cursor.register("plan", plan)
            for batch in arrow_reader(cursor.sql(sql)):
                draw, psu, multiplier = map(to_numpy, batch.columns)
                # A PSU that a draw picks twice may come in two rows.
                np.add.at(cells, (draw - block.start) * psus + psu, multiplier)

    cells_per_thread = math.ceil(draws / workers.threads) * psus
    cells_per_query = min(_MAX_CELLS_PER_QUERY, max(_MIN_CELLS_PER_QUERY, cells_per_thread))
    draw_blocks = blocks(draws + 1, psus, start=1, values=cells_per_query)
    for _ in workers.map(fill, draw_blocks):
        pass  # `map` is lazy
    return matrix
