"""Random halves of a sample that keep each PSU whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import KEY, PSU, Batch, uniform_from_keys
from sfx_duck.engine.multipliers import multipliers, salt
from sfx_duck.errors import DataError, counted
from sfx_duck.sample.resampling.draws import Multipliers
from sfx_duck.sample.resampling.psus import BUCKETS
from sfx_duck.sample.sample import Sample

_FEWEST_PSUS = 6


@dataclass(frozen=True)
class WithPsus:
    """Replicate weights do not name their PSUs, but a PSU's rows lose weight in the same ones."""

    replicates: tuple[str, ...]

    def __call__(self, batch: Batch) -> Batch:
        if not self.replicates:
            return batch.take(slice(None))
        changes = np.stack([batch.columns[name] for name in self.replicates]) - batch.weight
        # In a paired jackknife, one PSU of each pair only ever gains.
        only_gains = changes.min(axis=0) > -0.2 * batch.weight
        changes[:, only_gains] *= -1
        is_hit = changes < np.minimum(0.5 * changes.min(axis=0), -0.1 * batch.weight)
        marks = (uniform_from_keys(np.arange(len(changes))) * 2**40).astype(np.int64)
        pattern = np.where(
            is_hit.any(axis=0), 2 * (marks @ is_hit) + only_gains, batch.columns[KEY]
        )
        return batch.take(
            slice(None), **{PSU: (uniform_from_keys(pattern) * BUCKETS).astype(np.int32)}
        )


def make_halves(sample: Sample, splits: int, seed: int) -> Multipliers:
    """Multipliers that are 1 in each split's training half, and 0 in the half that it holds out.

    The database puts the PSUs in a random order, which is cut where half the weight is reached.
    Splits come in pairs that swap the two halves.
    """
    psus, with_psus = (
        sample.resampling.psus if sample.resampling else BUCKETS,
        WithPsus(sample.replicates),
    )
    weights: Array = sample.pilot().sum(
        lambda batch: np.bincount(with_psus(batch).columns[PSU], batch.weight, psus)
    )
    if (count := int(np.count_nonzero(weights))) < _FEWEST_PSUS:
        raise DataError(
            f"The held-out check needs {_FEWEST_PSUS} clusters to split, but the design has "
            f"{counted(count, 'cluster')}. Use data from more."
        )
    numbers = multipliers("weighted", psus, (splits + 1) // 2, salt(seed, "halves"), sample.workers)
    flags = [np.ones(psus, bool)]
    for order in numbers[1:].argsort(axis=1, kind="stable"):
        first = np.zeros(psus, bool)
        first[order] = np.cumsum(weights[order]) - weights[order] / 2 < weights.sum() * (0.5 - 1e-9)
        flags += [first, ~first]
    return Multipliers(np.array(flags[: splits + 1], np.float32))
