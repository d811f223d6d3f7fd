"""The moments of effects, from every unit's effect in every draw."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.units import DrawBlock, join_blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows


def exact_moments(
    fitted: FittedSample, rows: Rows, blocks: Sequence[DrawBlock]
) -> dict[int, Moments]:
    """The moments of each population that `blocks` covers, by its index, in one pass."""
    units = fitted.units
    indices = {block.index for block in blocks}
    centres = {index: fitted.typical_effect(index) for index in indices}

    def weighted_sums(batch: Batch, block: DrawBlock) -> Array:
        """(draws, 6): of 1, e, e^2, c, c * e and c^2.

        e is a unit's fitted effect minus the centre, and c its change in the draw.
        """
        estimated = batch.cached(block.pick).cached(units.effects)
        drawn, weights = units.in_block(batch, block)
        centred = estimated - centres[block.index]
        changes = drawn - estimated
        powers = np.stack([np.ones(len(centred)), centred, centred * centred])
        weighted_changes = weights * changes
        squared_changes = np.einsum("ij,ij->i", weighted_changes, changes)
        return np.column_stack(
            [weights @ powers.T, weighted_changes @ powers[:2].T, squared_changes]
        )

    moments = {}
    for index, sums in join_blocks(blocks, rows.scan(weighted_sums, blocks)).items():
        total_weight, other_sums = sums.T[0], sums.T[1:]
        moments[index] = Moments.from_means(centres[index], ratio(other_sums, total_weight))
    return moments
