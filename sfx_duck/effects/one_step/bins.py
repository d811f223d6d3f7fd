"""A population's effects in fine bins, whose weights and positions follow each draw.

A bin's weight in a draw comes from its weight per PSU. It moves by its mean gradient
times the draw's step. A value that many rows share has a bin of its own, of no width.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sfx_duck.arrays import Array, blocks, cells_of, ratio
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.quantiles import Histogram, first_reaching, sorted_quantiles
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.engine.workers import Workers
from sfx_duck.sample.populations import Population

if TYPE_CHECKING:
    from sfx_duck.effects.fitted import Study

_BINS = 1024
_VALUES_PER_PASS = 24_000_000


@dataclass(frozen=True)
class EffectBins:
    edges: Array
    histogram: Histogram
    extremes: Array  # the smallest and largest effect of the rows that count
    filled: Array  # the bins that hold rows; what follows is for these only
    weights: Array  # (draws + 1, bins)
    slopes: Array  # (coefficients, bins): the mean gradient
    steps: Array  # (draws + 1, coefficients)
    moments: Moments  # the changes' own to first order, and under the sample's weights

    def first(self, draws: int) -> EffectBins:
        return replace(self, weights=self.weights[:draws], steps=self.steps[:draws])

    def smoothed(self, effects: Array, strays: Array) -> EffectBins:
        """Units near `effects` stray by `strays`, so a quantile moves with all that are so near,
        not with the chance mix of one bin. A value that many share still moves by itself."""
        low, high = self.histogram.low[0, self.filled], self.histogram.high[0, self.filled]
        mixes = (high > low) | (self.histogram.count[0, self.filled] == 1)
        middle = (low + high)[mixes] / 2
        blur = np.interp(middle, effects, strays) + 1e-300
        kernel = np.exp(-(((middle[:, None] - middle) / blur) ** 2) / 2)
        kernel *= self.weights[0, mixes, None] + 1e-300
        slopes = self.slopes.copy()
        slopes[:, mixes] = slopes[:, mixes] @ kernel / kernel.sum(axis=0)
        return replace(self, slopes=slopes)

    def quantiles(self, levels: Array, workers: Workers, moving: bool = True) -> Array:
        """(draws + 1, levels), with each bin's weight spread evenly over its width."""
        low, high = self.histogram.low[0, self.filled], self.histogram.high[0, self.filled]
        is_point = high - low <= 1e-9 * (high[-1] - low[0])
        density = np.where(is_point, 0, 1 / (high - low))
        knots = np.column_stack([low, high]).ravel()
        slopes = np.column_stack([density, -density]).ravel()
        jumps = np.column_stack([np.zeros(len(low)), is_point]).ravel()

        def in_block(draws: slice) -> Array:
            weights = np.repeat(self.weights[draws], 2, axis=1)
            moved = knots + np.repeat(self.steps[draws] @ self.slopes, 2, axis=1) * moving
            return _piecewise_quantiles(moved, weights * slopes, weights * jumps, levels)

        return np.concatenate(list(workers.map(in_block, blocks(len(self.weights), len(knots)))))


def _piecewise_quantiles(knots: Array, slopes: Array, jumps: Array, levels: Array) -> Array:
    """Of distribution functions whose slope changes, and which jump, at the knots."""
    order = knots.argsort(axis=1) + np.arange(len(knots))[:, None] * knots.shape[1]
    knots, jumps = knots.take(order), jumps.take(order)
    slope = np.zeros(knots.shape)
    np.cumsum(slopes.take(order[:, :-1]), axis=1, out=slope[:, 1:])
    reached = np.cumsum(slope * np.diff(knots, axis=1, prepend=knots[:, :1]) + jumps, axis=1)
    at = np.minimum([first_reaching(row, levels) for row in reached], knots.shape[1] - 1)
    knot, jump, rate, passed = (
        np.take_along_axis(a, at, 1) for a in (knots, jumps, slope, reached)
    )
    excess = passed - jump - levels * reached[:, -1:]
    found = knot - np.where((excess > 0) & (rate > 0), excess / rate, 0)
    return np.where(reached[:, -1:] > 0, found, np.nan)


def bin_effects(study: Study) -> dict[int, EffectBins]:
    """One pass for each population's bins.

    In draw b, bin k has the weight sum_g m_bg * W_gk, where W_gk is PSU g's weight in it, and
    moves by (beta_b - beta) @ G_k, where G_k is the weighted mean gradient of its effects.
    """
    count = int(np.clip(5 * _BINS // len(study.summarised), _BINS // 8, _BINS))
    edges = {at: _edges(study, at, count) for at in study.summarised}
    steps = study.effects.steps().reshape(study.draws.count + 1, -1)
    per_bin = max(study.draws.psus, steps[0].size)
    binned: dict[int, EffectBins] = {}
    for group in _groups(edges, _VALUES_PER_PASS // per_bin):
        members = [(study.populations[at], edges[at]) for at in group]
        binner = _Binner(study.units, members, [study.centre(at) for at in group])
        binned |= zip(
            group,
            binner.finish(study.rows.sum(binner), steps, study.workers),
            strict=True,
        )
    return binned


def _groups(edges: dict[int, Array], room: int) -> Iterator[list[int]]:
    group: list[int] = []
    for at in edges:
        if group and sum(len(edges[other]) for other in [*group, at]) > room:
            yield group
            group = []
        group.append(at)
    yield group


def _edges(study: Study, at: int, count: int) -> Array:
    (values,), (weights,) = study.units.stack(study.pilot(at), slice(0, 1))
    # Finer in the tails, where the density changes fastest.
    shares = np.sin(np.linspace(0, np.pi / 2, count + 1)[1:-1]) ** 2
    edges = sorted_quantiles(values[None], weights[None], shares)[0]
    distinct, which, times = np.unique(values, return_inverse=True, return_counts=True)
    mass = np.bincount(which, weights, len(distinct))
    heaviest = np.argsort(-mass, kind="stable")[:count]
    shared = (times[heaviest] > 1) & (mass[heaviest] * 4 * count > weights.sum())
    atoms = distinct[heaviest[shared]]
    # Even steps too, so that no bin spreads its weight over a gap between two kinds of people.
    steps = np.linspace(edges[count // 16], edges[-count // 16], count // 6)
    edges = np.concatenate([edges, steps, atoms, np.nextafter(atoms, -np.inf)])
    return np.unique(edges[~np.isnan(edges)])


@dataclass(frozen=True)
class _Binner:
    units: Units
    populations: list[tuple[Population, Array]]
    centres: list[float]

    @property
    def _starts(self) -> Array:
        return np.cumsum([0, *(len(edges) + 1 for _, edges in self.populations)])

    def __call__(self, batch: Batch) -> tuple[Any, ...]:
        effects, draws, starts = self.units.effects, self.units.draws, self._starts
        members = [population.rows(batch) for population, _ in self.populations]
        histograms, extremes, cells, values, products = [], [], [], [], []
        unweighted = batch.cached(effects.gradient)
        weighted = batch.weighted(unweighted)
        for at, ((population, edges), start) in enumerate(
            zip(self.populations, starts[:-1], strict=True)
        ):
            (own,), (weights,) = self.units.estimated(batch, population)
            cell = cells_of(own, edges)
            counting = own if weights.all() else own[weights > 0]
            extremes.append([-counting.min(initial=np.inf), counting.max(initial=-np.inf)])
            histograms.append(Histogram.of_cells(own, weights, cell, len(edges) + 1))
            cells.append(start + cell.reshape(effects.taus, -1))
            away, mass = own.reshape(effects.taus, -1) - self.centres[at], weighted[:, members[at]]
            values.append([away.sum(axis=0), np.einsum("ij,ij->j", away, away)])
            products.append(np.vstack([unweighted[:, members[at]] @ mass.T, away @ mass.T]))
        everyone = np.arange(batch.size)
        rows = members[0] if len(members) == 1 else np.concatenate([everyone[m] for m in members])
        cell = np.hstack(cells)
        gradient = weighted[:, rows]
        owner = np.repeat(np.arange(len(members)), [len(own[0]) for own in values])
        unit_rows = rows if effects.taus == 1 else np.tile(everyone[rows], effects.taus)
        return (
            tuple(histograms),
            Maximum(np.array(extremes)),
            draws.per_cell(batch, unit_rows, cell.ravel(), starts[-1]),
            tuple(draws.per_cell(batch, rows, owner, len(members), v) for v in np.hstack(values)),
            np.array(products),
            np.array([np.bincount(at, g, starts[-1]) for at in cell for g in gradient], float),
        )

    def finish(self, sums: tuple[Any, ...], steps: Array, workers: Workers) -> Iterator[EffectBins]:
        histograms, extremes, per_psu, totals, products, gradients = sums
        draws, starts = self.units.draws, self._starts
        for at, (histogram, (_, edges)) in enumerate(
            zip(histograms, self.populations, strict=True)
        ):
            filled = np.flatnonzero(histogram.count[0])
            own = np.asarray(per_psu)[starts[at] + filled]
            sums_and_weights = np.vstack([*(np.asarray(power)[at] for power in totals), own])
            parts = blocks(draws.count + 1, 1, values=256)
            combined = np.concatenate(
                list(workers.map(functools.partial(draws.combine, sums_and_weights), parts))
            )
            weights = combined[:, 2:]
            slopes = np.nan_to_num(ratio(gradients[:, starts[at] + filled], weights[0]))
            total, by_tau = (
                weights.sum(axis=1),
                steps.reshape(len(steps), self.units.effects.taus, -1),
            )
            gram, crossed = np.split(products[at] / total[0], [by_tau.shape[2]])
            fitted, squared = ratio(combined[:, :2].T, total)
            moved = ratio(np.einsum("ij,ij->i", weights @ slopes.T, steps), total)
            change = steps @ (slopes @ weights[0]) / total[0]
            covariance = steps @ crossed.ravel() - fitted[0] * change
            means = [fitted, squared, change, covariance + fitted * change]
            means.append(np.einsum("btj,btj->b", by_tau @ gram, by_tau))
            moments = Moments.of(self.centres[at], np.array(means))
            moments = replace(moments, mean=self.centres[at] + fitted + moved)
            ends = extremes.values[at] * [-1, 1]
            yield EffectBins(edges, histogram, ends, filled, weights, slopes, steps, moments)
