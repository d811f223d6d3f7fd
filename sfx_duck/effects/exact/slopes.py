"""The slopes of the effect on variables, from every unit's effect in every draw."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.features import Features
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.slopes import SlopeRegression, Slopes, SlopeSums
from sfx_duck.effects.units import DrawBlock, join_blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.sample import Sample


def exact_slopes(
    fitted: FittedSample,
    sample: Sample,
    indices: Sequence[int],
    features: Features,
    names: Sequence[str],
) -> dict[int, Slopes]:
    """The named variables' slopes in these populations. `sample` holds the variables."""
    if not indices:
        return {}
    units = fitted.units
    regressions = {index: SlopeRegression.of(fitted, sample, index, features) for index in indices}

    def weighted_sums(batch: Batch, block: DrawBlock) -> Array:
        """For each draw, the fields of `SlopeSums` side by side."""
        regression = regressions[block.index]
        members, centred = batch.cached(regression.pick), regression.features
        weights = units.draws.weights(members, block.draws)
        effects = regression.centred_effects(units.effects.in_draws(members, block.draws))
        square_sums = weights @ members.cached(centred.squares).T
        effect_sums = centred.sums(members, weights * effects)
        return np.hstack([centred.sums(members, weights), square_sums, effect_sums])

    blocks = fitted.draw_blocks(indices)
    sums = join_blocks(blocks, sample.rows.scan(weighted_sums, blocks))
    all_extremes = sample.rows.scan(
        lambda batch, regression: regression.extremes(batch), list(regressions.values())
    )
    slopes = {}
    for index, extremes in zip(indices, all_extremes, strict=True):
        fields = np.split(sums[index], [features.count, -features.count], axis=1)
        slopes[index] = regressions[index].solve(SlopeSums(*fields), extremes, names)
    return slopes
