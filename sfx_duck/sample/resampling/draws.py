"""The weight of each row in each draw. Draw 0 is the sample itself.

A draw reweights primary sampling units (PSUs): rows, clusters, or random buckets of them. So a
weighted sum in every draw needs only one pass over the rows. The pass takes the sum in each PSU,
which is of fixed size however many rows there are, and `combine` turns that into each draw's sum.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import PSU, WEIGHT, Batch
from sfx_duck.engine.multipliers import multipliers, salt
from sfx_duck.engine.summaries import Scatter
from sfx_duck.options.fit import JACKKNIVES, FitOptions
from sfx_duck.sample.resampling.replicates import replicate_scales
from sfx_duck.sample.sample import Sample

Index = Array | slice

# A block of draws aims at this many draws, within the two bounds on its numbers. Many rows come
# from memory and not from the processor's cache, so several draws should share the trip.
_DRAWS_PER_BLOCK = 8
_FEWEST_BLOCK_VALUES = 1 << 17
_MOST_BLOCK_VALUES = 1 << 20


class Draws(ABC):
    """The draws of a sample, and weighted sums in all of them."""

    count: int  # not counting draw 0
    psus: int

    @abstractmethod
    def weights(self, batch: Batch, draws: Index) -> Array:
        """Each row's weight in the chosen draws, as (draws, rows)."""

    @abstractmethod
    def per_psu(self, batch: Batch, values: Array, times: Array | None = None) -> Array:
        """Each PSU's weighted sums of (k, rows) `values`, as (k, psus).

        `times` is (rows,), and multiplies each row's weight.
        """

    @abstractmethod
    def per_cell(
        self, batch: Batch, rows: Index, cells: Array, count: int, values: Array | None = None
    ) -> Scatter | Array:
        """Each PSU's total weight in each of `count` cells, as (count, psus).

        `cells` holds the cell of each of the chosen `rows`. If `values` are given for those rows,
        the totals are of weight times value.
        """

    @abstractmethod
    def combine(self, per_psu: Array, draws: Index = slice(None)) -> Array:
        """From (k, psus) sums in each PSU to (draws, k) sums in the chosen draws.

        Sums that came from `per_cell` may be in the form that `as_matrix` gives them.
        """

    @property
    def refitted(self) -> Draws:
        """The draws in which the model is fitted. `extended` gives the coefficients in the rest."""
        return self

    def extended(self, values: Array) -> Array:
        """Coefficients in all draws, from those in the refitted draws along the first axis."""
        return values

    @property
    def full_variance(self) -> slice:
        """The draws that vary about the sample as much as the sample does about the truth."""
        return slice(1, None)

    def blocks(self, width: int, fewest: int = 1) -> list[slice]:
        """Draw 0 alone, then the other draws in blocks that are worked on together.

        The work takes `width` numbers for each draw. A full block has at least `fewest` draws.
        """
        values = min(max(_DRAWS_PER_BLOCK * width, _FEWEST_BLOCK_VALUES), _MOST_BLOCK_VALUES)
        values = max(values, fewest * width)
        return [slice(0, 1), *blocks(self.count + 1, width, start=1, values=values)]


class Multipliers(Draws):
    """Draws in which a row's weight is its sampling weight times its PSU's multiplier."""

    def __init__(self, multipliers: Array) -> None:
        self.multipliers = multipliers  # (draws + 1, psus)
        self.count = len(multipliers) - 1
        self.psus = multipliers.shape[1]

    def weights(self, batch: Batch, draws: Index) -> Array:
        weights = self.multipliers[draws].astype(float)
        if batch.size != self.psus or not batch.cached(_has_psus_in_order):
            weights = weights.take(batch.cached(_psu_indices), axis=1)
        if WEIGHT in batch.columns:
            weights *= batch.weight
        return weights

    def per_psu(self, batch: Batch, values: Array, times: Array | None = None) -> Array:
        psu_of_row = batch.cached(_psu_indices)
        weights = batch.columns.get(WEIGHT) if times is None else batch.weighted(times)
        sums = np.empty((len(values), self.psus))
        for psu_sums, row_values in zip(sums, values, strict=True):
            amounts = row_values if weights is None else row_values * weights
            psu_sums[:] = np.bincount(psu_of_row, amounts, self.psus)
        return sums

    def per_cell(
        self, batch: Batch, rows: Index, cells: Array, count: int, values: Array | None = None
    ) -> Scatter:
        amounts = batch.weight[rows] if values is None else batch.weight[rows] * values
        flat_indices = cells * np.int64(self.psus) + batch.cached(_psu_indices)[rows]
        return Scatter(flat_indices, amounts, (count, self.psus))

    def combine(self, per_psu: Array, draws: Index = slice(None)) -> Array:
        multipliers = self.multipliers[draws]
        is_sparse = hasattr(per_psu, "nnz")  # `issparse` would import scipy.sparse
        if not is_sparse:
            per_psu = np.asarray(per_psu)
            if len(per_psu) >= _DRAWS_PER_BLOCK:
                return multipliers.astype(float) @ per_psu.T
        # With little arithmetic for each multiplier, widening them in blocks keeps them in cache.
        sums = np.empty((len(multipliers), per_psu.shape[0]))
        values = max(_FEWEST_BLOCK_VALUES, _DRAWS_PER_BLOCK * self.psus)
        for block in blocks(len(multipliers), self.psus, values=values):
            sums[block] = (per_psu @ multipliers[block].astype(float).T).T
        return sums


def _psu_indices(batch: Batch) -> Array:
    """Each row's PSU, in the type that numpy indexes with."""
    return batch.columns[PSU].astype(np.intp)


def _has_psus_in_order(batch: Batch) -> bool:
    """Whether row i is PSU i, as in a small table without clusters."""
    return np.array_equal(batch.columns[PSU], np.arange(batch.size))


@dataclass(unsafe_hash=True)
class Replicates(Draws):
    """Draws that are a survey's published replicate weights.

    Their PSUs are unknown. So each column of weights, the sampling weights first, takes the place
    of a PSU: a sum "per PSU" is already the sum in that draw.
    """

    columns: tuple[str, ...]  # staged names

    def __post_init__(self) -> None:
        self.count = len(self.columns)
        self.psus = len(self.columns) + 1

    def __call__(self, batch: Batch) -> Array:
        """All weights as (draws + 1, rows). `batch.cached(self)` stacks them once for a batch."""
        return np.stack([batch.weight, *(batch.columns[name] for name in self.columns)])

    def weights(self, batch: Batch, draws: Index) -> Array:
        return batch.cached(self)[draws]

    def per_psu(self, batch: Batch, values: Array, times: Array | None = None) -> Array:
        if times is not None:
            values = values * times
        return values @ batch.cached(self).T

    def per_cell(
        self, batch: Batch, rows: Index, cells: Array, count: int, values: Array | None = None
    ) -> Array:
        amounts = batch.cached(self)[:, rows]
        if values is not None:
            amounts = amounts * values
        totals = [np.bincount(cells, draw_amounts, count) for draw_amounts in amounts]
        return np.stack(totals, axis=1).astype(float)

    def combine(self, per_psu: Array, draws: Index = slice(None)) -> Array:
        return np.asarray(per_psu).T[draws]


class CombinedReplicates(Draws):
    """Draws made of random combinations of replicates, such as a jackknife's.

    Replicates that are no bootstrap move too little for quantiles and groups to follow. So the
    first `count` draws have the weights w + sum_r sign_r * sqrt(scale_r) * (w_r - w), with random
    signs, and the same combination of the replicates' coefficients. The replicates themselves come
    after those draws.
    """

    def __init__(self, replicates: Replicates, scales: Array, count: int, seed: int) -> None:
        self._replicates = replicates
        self._combination_count = count
        self.count = count + replicates.count
        self.psus = replicates.psus
        signs = frozen_stream(seed, "signs").choice([-1.0, 1.0], (count, replicates.count))
        replicate_shares = signs * np.sqrt(scales)
        combinations = np.column_stack([1 - replicate_shares.sum(axis=1), replicate_shares])
        identity = np.eye(self.psus)
        # (draws + 1, replicates + 1): each draw as a combination of the sample and the replicates
        self._mixing = np.vstack([identity[:1], combinations, identity[1:]])

    def weights(self, batch: Batch, draws: Index) -> Array:
        return self._mixing[draws] @ batch.cached(self._replicates)

    def per_psu(self, batch: Batch, values: Array, times: Array | None = None) -> Array:
        return self._replicates.per_psu(batch, values, times)

    def per_cell(
        self, batch: Batch, rows: Index, cells: Array, count: int, values: Array | None = None
    ) -> Array:
        return self._replicates.per_cell(batch, rows, cells, count, values)

    def combine(self, per_psu: Array, draws: Index = slice(None)) -> Array:
        return self._mixing[draws] @ np.asarray(per_psu).T

    @property
    def refitted(self) -> Draws:
        return self._replicates

    def extended(self, values: Array) -> Array:
        # Combine the deviations, so that what no replicate changes stays exactly as it is.
        return values[0] + np.tensordot(self._mixing, values - values[0], 1)

    @property
    def full_variance(self) -> slice:
        return slice(1, self._combination_count + 1)


def make_draws(sample: Sample, options: FitOptions) -> Draws:
    """The published replicate weights, or else multipliers for the PSUs.

    A PSU's multiplier is a multinomial count (`nonpar`), a standard exponential (`weighted`) or,
    within strata, m / (m - 1) times its count among m - 1 picks of the stratum's m PSUs (Rao and
    Wu, JASA, 1988).
    """
    resampling = sample.resampling
    if resampling is None:
        replicates = Replicates(sample.replicates)
        scales = replicate_scales(options, replicates.count)
        if scales is None:
            return replicates
        return CombinedReplicates(replicates, scales, options.draws, options.seed)
    kind = options.bootstrap if resampling.plan is None else "rao_wu"
    return Multipliers(
        multipliers(
            kind, resampling.psus, options.draws, options.seed, sample.workers, resampling.plan
        )
    )


def degrees_of_freedom(sample: Sample, options: FitOptions) -> int | None:
    """Those of a design with clusters, strata or a jackknife. Other designs give None."""
    if sample.resampling is not None:
        return sample.resampling.degrees_of_freedom
    if options.replicate_type in JACKKNIVES:
        return _jackknife_rank(sample)
    return None


def _jackknife_rank(sample: Sample) -> int:
    """The rank of the replicates' deviations from the sampling weights, in the pilot's rows."""
    replicates = Replicates(sample.replicates)

    def gram_matrix(batch: Batch) -> Array:
        weights = replicates(batch)
        deviations = weights[1:] - weights[0]
        return deviations @ deviations.T

    eigenvalues = np.linalg.eigvalsh(sample.pilot().sum(gram_matrix))  # in ascending order
    # Count those that are not negligible beside the typical nonzero one.
    nonzero = eigenvalues[eigenvalues > 1e-9 * eigenvalues[-1]]
    return max(1, int(np.sum(eigenvalues > 1e-4 * np.median(nonzero))))


def frozen_stream(seed: int, purpose: str) -> np.random.RandomState:
    """Random numbers that depend only on the seed and on what they are for.

    RandomState's stream is the same in all releases of numpy; Generator's is not.
    """
    return np.random.RandomState(salt(seed, purpose))
