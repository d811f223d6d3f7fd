"""Random halves of a sample, for fitting on one half and checking on the other.

Each primary sampling unit (PSU) stays whole, so that the two halves are independent.
"""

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
# A row only ever gains if no replicate takes this share of its weight.
_NOTABLE_LOSS = 0.2
# A replicate drops a row if it takes more than these shares of its weight and of its largest loss.
_DROPPED_SHARE_OF_WEIGHT = 0.1
_DROPPED_SHARE_OF_LARGEST_LOSS = 0.5


@dataclass(frozen=True)
class WithPsus:
    """Gives a batch a PSU column under replicate weights. Other batches have one already.

    Replicate weights do not name their PSUs, but the rows of a PSU lose weight in the same
    replicates. So the rows are put in buckets by a hash of the replicates that drop them.
    """

    replicates: tuple[str, ...]  # staged names

    def __call__(self, batch: Batch) -> Batch:
        if not self.replicates:
            return batch.take(slice(None))
        buckets = (uniform_from_keys(self._pattern_hashes(batch)) * BUCKETS).astype(np.int32)
        return batch.take(slice(None), **{PSU: buckets})

    def _pattern_hashes(self, batch: Batch) -> Array:
        """(rows,): a number that is the same for rows that the same replicates drop."""
        # (replicates, rows)
        changes = np.stack([batch.columns[name] for name in self.replicates]) - batch.weight
        # In a paired jackknife, one PSU of each pair only ever gains. Its gains identify it.
        only_gains = changes.min(axis=0) > -_NOTABLE_LOSS * batch.weight
        changes[:, only_gains] *= -1
        is_dropped = changes < np.minimum(
            _DROPPED_SHARE_OF_LARGEST_LOSS * changes.min(axis=0),
            -_DROPPED_SHARE_OF_WEIGHT * batch.weight,
        )
        replicate_hashes = (uniform_from_keys(np.arange(len(changes))) * 2**40).astype(np.int64)
        # The last bit tells the two PSUs of a pair apart.
        pattern_hashes = 2 * (replicate_hashes @ is_dropped) + only_gains.astype(np.int64)
        # A row that no replicate drops is a PSU by itself.
        return np.where(is_dropped.any(axis=0), pattern_hashes, batch.columns[KEY])


def psu_count(sample: Sample) -> int:
    """How many values the PSU column can have, once `WithPsus` has given it."""
    return sample.resampling.psus if sample.resampling else BUCKETS


def make_halves(sample: Sample, splits: int, seed: int) -> Multipliers:
    """Multipliers that are 1 in each split's training half, and 0 in the half that it holds out.

    Draw 0 is the whole sample, and each later draw is a split. Random numbers from the database
    put the PSUs in an order, which is cut where half the weight is reached. Splits come in pairs
    that swap the two halves.
    """
    psus = psu_count(sample)
    weights = _psu_weights(sample, psus)
    psus_with_weight = int(np.count_nonzero(weights))
    if psus_with_weight < _FEWEST_PSUS:
        raise DataError(
            f"The held-out check needs {_FEWEST_PSUS} clusters to split, but the design has "
            f"{counted(psus_with_weight, 'cluster')}. Use data from more."
        )
    pairs = (splits + 1) // 2
    random_numbers = multipliers("weighted", psus, pairs, salt(seed, "halves"), sample.workers)
    # Just under a half, so that rounding does not decide for a PSU in the exact middle.
    half_weight = weights.sum() * (0.5 - 1e-9)
    is_training = [np.ones(psus, bool)]
    for order in random_numbers[1:].argsort(axis=1, kind="stable"):
        midpoints = np.cumsum(weights[order]) - weights[order] / 2
        is_in_first_half = np.zeros(psus, bool)
        is_in_first_half[order] = midpoints < half_weight
        is_training += [is_in_first_half, ~is_in_first_half]
    return Multipliers(np.array(is_training[: splits + 1], np.float32))


def _psu_weights(sample: Sample, psus: int) -> Array:
    """(psus,): each PSU's total weight in the pilot, a random subsample of the rows."""
    with_psus = WithPsus(sample.replicates)
    return sample.pilot().sum(
        lambda batch: np.bincount(with_psus(batch).columns[PSU], batch.weight, psus)
    )
