"""The weights of each row in each draw. Draw 0 is the sample itself."""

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


class Draws(ABC):
    """A weighted sum in all draws is `combine` of that sum per PSU, which does not grow."""

    count: int  # not counting draw 0
    psus: int

    @abstractmethod
    def weights(self, batch: Batch, draws: Index) -> Array:
        """(draws, rows)"""

    @abstractmethod
    def per_psu(self, batch: Batch, values: Array, times: Array | None = None) -> Array:
        """Weighted sums of (k, rows) values, with each row counted `times`, as (k, psus)."""

    @abstractmethod
    def per_cell(
        self, batch: Batch, rows: Index, cells: Array, count: int, values: Array | None = None
    ) -> Scatter | Array:
        """The weight (times `values`) of the chosen rows in their cells, as (count, psus)."""

    @abstractmethod
    def combine(self, per_psu: Array, draws: Index = slice(None)) -> Array:
        """(k, psus) sums as (draws, k)."""

    @property
    def refitted(self) -> Draws:
        """The draws in which the model is fitted."""
        return self

    def extended(self, values: Array) -> Array:
        """Coefficients in all draws, from those in the refitted ones along the first axis."""
        return values

    @property
    def full_variance(self) -> slice:
        """The draws that stray from the sample as far as the sample does from the truth."""
        return slice(1, None)

    def blocks(self, width: int, fewest: int = 1) -> list[slice]:
        """Draw 0 alone, then the others in blocks that suit `width` numbers for each."""
        # Many rows come from memory and not from cache, so several draws should share the trip.
        values = max(min(max(8 * width, 1 << 17), 1 << 20), fewest * width)
        return [slice(0, 1), *blocks(self.count + 1, width, start=1, values=values)]


class Multipliers(Draws):
    def __init__(self, multipliers: Array) -> None:
        self.multipliers = multipliers
        self.count, self.psus = len(multipliers) - 1, multipliers.shape[1]

    def weights(self, batch: Batch, draws: Index) -> Array:
        weights = self.multipliers[draws].astype(float).take(batch.cached(_psus), axis=1)
        if WEIGHT in batch.columns:
            weights *= batch.weight
        return weights

    def per_psu(self, batch: Batch, values: Array, times: Array | None = None) -> Array:
        psu = batch.cached(_psus)
        factor = batch.columns.get(WEIGHT) if times is None else batch.weighted(times)
        sums = np.empty((len(values), self.psus))
        for total, row in zip(sums, values, strict=True):
            total[:] = np.bincount(psu, row if factor is None else row * factor, self.psus)
        return sums

    def per_cell(
        self, batch: Batch, rows: Index, cells: Array, count: int, values: Array | None = None
    ) -> Scatter:
        amounts = batch.weight[rows] if values is None else batch.weight[rows] * values
        places = cells * np.int64(self.psus) + batch.cached(_psus)[rows]
        return Scatter(places, amounts, (count, self.psus))

    def combine(self, per_psu: Array, draws: Index = slice(None)) -> Array:
        return self.multipliers[draws].astype(float) @ np.asarray(per_psu).T


def _psus(batch: Batch) -> Array:
    return batch.columns[PSU].astype(np.intp)


@dataclass(unsafe_hash=True)
class Replicates(Draws):
    """Each column of weights acts as a PSU of its own."""

    columns: tuple[str, ...]

    def __post_init__(self) -> None:
        self.count, self.psus = len(self.columns), len(self.columns) + 1

    def __call__(self, batch: Batch) -> Array:
        return np.stack([batch.weight, *(batch.columns[name] for name in self.columns)])

    def weights(self, batch: Batch, draws: Index) -> Array:
        return batch.cached(self)[draws]

    def per_psu(self, batch: Batch, values: Array, times: Array | None = None) -> Array:
        return (values if times is None else values * times) @ batch.cached(self).T

    def per_cell(
        self, batch: Batch, rows: Index, cells: Array, count: int, values: Array | None = None
    ) -> Array:
        amounts = batch.cached(self)[:, rows] * (1.0 if values is None else values)
        return np.stack([np.bincount(cells, row, count) for row in amounts], axis=1).astype(float)

    def combine(self, per_psu: Array, draws: Index = slice(None)) -> Array:
        return np.asarray(per_psu).T[draws]


class CombinedReplicates(Draws):
    """Replicates that are no bootstrap move too little for quantiles and groups to follow.

    So the first draws have the weights w + sum_r sign_r * sqrt(scale_r) * (w_r - w), with random
    signs, and the same combination of the replicates' coefficients. The replicates come after.
    """

    def __init__(self, replicates: Replicates, scales: Array, count: int, seed: int) -> None:
        self._replicates, self._combined = replicates, count
        self.count, self.psus = count + replicates.count, replicates.psus
        signs = frozen_stream(seed, "signs").choice([-1.0, 1.0], (count, replicates.count))
        parts, own = signs * np.sqrt(scales), np.eye(self.psus)
        self._mix = np.vstack([own[:1], np.column_stack([1 - parts.sum(axis=1), parts]), own[1:]])

    def weights(self, batch: Batch, draws: Index) -> Array:
        return self._mix[draws] @ batch.cached(self._replicates)

    def per_psu(self, batch: Batch, values: Array, times: Array | None = None) -> Array:
        return self._replicates.per_psu(batch, values, times)

    def per_cell(
        self, batch: Batch, rows: Index, cells: Array, count: int, values: Array | None = None
    ) -> Array:
        return self._replicates.per_cell(batch, rows, cells, count, values)

    def combine(self, per_psu: Array, draws: Index = slice(None)) -> Array:
        return self._mix[draws] @ np.asarray(per_psu).T

    @property
    def refitted(self) -> Draws:
        return self._replicates

    def extended(self, values: Array) -> Array:
        # From deviations, so that what no replicate changes stays exactly as it is.
        return values[0] + np.tensordot(self._mix, values - values[0], 1)

    @property
    def full_variance(self) -> slice:
        return slice(1, self._combined + 1)


def frozen_stream(seed: int, purpose: str) -> np.random.RandomState:
    """RandomState's stream is the same in all releases of numpy; Generator's is not."""
    return np.random.RandomState(salt(seed, purpose))


def degrees_of_freedom(sample: Sample, options: FitOptions) -> int | None:
    """Of clusters and strata, or of a jackknife: the rank of its replicates' changes."""
    if sample.resampling is not None:
        return sample.resampling.degrees_of_freedom
    if options.replicate_type not in JACKKNIVES:
        return None
    replicates = Replicates(sample.replicates)

    def gram(batch: Batch) -> Array:
        weights = replicates(batch)
        changes = weights[1:] - weights[0]
        return changes @ changes.T

    sizes = np.linalg.eigvalsh(sample.pilot().sum(gram))
    return max(1, int(np.sum(sizes > 1e-4 * np.median(sizes[sizes > 1e-9 * sizes[-1]]))))


def make_draws(sample: Sample, options: FitOptions) -> Draws:
    """The published replicate weights, or else multipliers for the PSUs.

    A row's weight in draw b is its sampling weight times its PSU's multiplier: a multinomial
    count (`nonpar`), a standard exponential (`weighted`) or, within strata, m / (m - 1) times
    its count among m - 1 of the stratum's m PSUs (Rao and Wu, JASA, 1988).
    """
    resampling = sample.resampling
    if resampling is None:
        replicates = Replicates(sample.replicates)
        scales = replicate_scales(options, replicates.count)
        if scales is None:
            return replicates
        return CombinedReplicates(replicates, scales, options.draws, options.seed)
    kind = options.bootstrap if resampling.plan is None else "rao_wu"
    count, seed = options.draws, options.seed
    return Multipliers(
        multipliers(kind, resampling.psus, count, seed, sample.workers, resampling.plan)
    )
