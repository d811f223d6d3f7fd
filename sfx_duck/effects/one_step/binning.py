"""The pass that counts effects into bins, from which one-step draws take their quantiles.

Edges are placed on a *pilot*, a random subsample of the population. The pass then sums, for each
bin, its weight in each PSU (a cluster, or a bucket of rows) and the gradient of its effects. The
first gives the bin's weight in every draw, and the second how far it moves. The same pass takes
the few sums that give the effects' moments in every draw. Populations share a pass while their
sums fit in memory.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.arrays import Array, blocks, cells_of, ratio
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.histogram import Histogram
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.one_step.bins import EffectBins
from sfx_duck.effects.quantiles import sorted_quantiles
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.design_matrix import DesignMatrix
from sfx_duck.engine.summaries import Maximum, as_matrix
from sfx_duck.sample.populations import Population

# Populations divide these bins among themselves, within the limits for each.
_BINS_IN_ALL, _FEWEST_BINS, _MOST_BINS = 5120, 128, 1024
_VALUES_PER_PASS = 24_000_000
_DRAWS_AT_ONCE = 256


@dataclass(frozen=True)
class _Grid:
    """How one population is binned."""

    index: int
    population: Population
    edges: Array
    centre: float  # a typical effect, about which powers are taken so that they do not cancel

    @property
    def cell_count(self) -> int:
        return len(self.edges) + 1


class _BinSums(NamedTuple):
    """What the pass adds up. Its *cells* are those of all its populations, one after another.

    Below, e is a unit's effect minus its population's centre, and g is its gradient.
    """

    histograms: tuple[Histogram, ...]  # one for each population
    extremes: Maximum  # (populations, 2): minus the smallest effect, and the largest
    cell_weights: Any  # (cells, PSUs), perhaps sparse until `np.asarray`
    effect_sums: Any  # (populations, PSUs), likewise: the weighted sums of e
    square_sums: Any  # the same, of e^2
    # (populations, coefficients + taus, coefficients): those of g g', and of e g' at each tau
    products: Array
    cell_gradients: Array  # (taus * coefficients, cells): those of g


def bin_effects(fitted: FittedSample) -> dict[int, EffectBins]:
    """The bins of each summarised population, by its index."""
    bin_count = int(np.clip(_BINS_IN_ALL // len(fitted.summarised), _FEWEST_BINS, _MOST_BINS))
    grids = []
    for index in fitted.summarised:
        edges = _place_edges(fitted, index, bin_count)
        grids.append(_Grid(index, fitted.populations[index], edges, fitted.typical_effect(index)))

    steps = fitted.effects.steps().reshape(fitted.draws.count + 1, -1)
    values_per_bin = max(fitted.draws.psus, steps[0].size)
    bins = {}
    for sharing in _share_passes(grids, _VALUES_PER_PASS // values_per_bin):
        task = _BinningTask(fitted.units, sharing)
        sums = fitted.rows.sum(task)
        for place, grid in enumerate(sharing):
            bins[grid.index] = _bins_from_sums(fitted, task, place, sums, steps)
    return bins


def _place_edges(fitted: FittedSample, index: int, bin_count: int) -> Array:
    """The sorted edges of about `bin_count` bins, from a population's pilot."""
    (effects,), (weights,) = fitted.units.in_draws(fitted.pilot(index), slice(0, 1))
    # Finer in the tails, where the density changes fastest.
    levels = np.sin(np.linspace(0, np.pi / 2, bin_count + 1)[1:-1]) ** 2
    quantiles = sorted_quantiles(effects[None], weights[None], levels)[0]
    # Even steps too, so that no bin spreads its weight over a gap between two kinds of people.
    even_steps = np.linspace(
        quantiles[bin_count // 16], quantiles[-bin_count // 16], bin_count // 6
    )
    # An edge at a shared value and one just below it give it a bin of its own.
    atoms = _shared_values(effects, weights, bin_count)
    edges = np.concatenate([quantiles, even_steps, atoms, np.nextafter(atoms, -np.inf)])
    return np.unique(edges[~np.isnan(edges)])


def _shared_values(effects: Array, weights: Array, bin_count: int) -> Array:
    """The effects that several units share, with over a quarter of an average bin's weight."""
    distinct, value_numbers, counts = np.unique(effects, return_inverse=True, return_counts=True)
    value_weights = np.bincount(value_numbers, weights, len(distinct))
    heaviest = np.argsort(-value_weights, kind="stable")[:bin_count]
    is_shared = counts[heaviest] > 1
    is_heavy = value_weights[heaviest] * 4 * bin_count > weights.sum()
    return distinct[heaviest[is_shared & is_heavy]]


def _share_passes(grids: Sequence[_Grid], most_edges: int) -> Iterator[list[_Grid]]:
    """The populations of each pass."""
    sharing: list[_Grid] = []
    edge_count = 0
    for grid in grids:
        if sharing and edge_count + len(grid.edges) > most_edges:
            yield sharing
            sharing, edge_count = [], 0
        sharing.append(grid)
        edge_count += len(grid.edges)
    yield sharing


@dataclass(frozen=True)
class _BinningTask:
    units: Units
    grids: Sequence[_Grid]

    @property
    def first_cells(self) -> Array:
        """Where each population's cells start, and last of all where they end."""
        return np.cumsum([0, *(grid.cell_count for grid in self.grids)])

    def __call__(self, batch: Batch) -> _BinSums:
        taus, draws = self.units.effects.taus, self.units.draws
        *first_cells, cell_count = self.first_cells
        gradient = batch.cached(self.units.effects.gradient)

        member_rows, histograms, extremes, unit_cells, powers, products = [], [], [], [], [], []
        for grid, first_cell in zip(self.grids, first_cells, strict=True):
            rows = grid.population.rows(batch)
            member_rows.append(rows)
            (effects,), (weights,) = self.units.estimated(batch, grid.population)
            counted = effects if weights.all() else effects[weights > 0]
            extremes.append([-counted.min(initial=np.inf), counted.max(initial=-np.inf)])

            cells = cells_of(effects, grid.edges)
            histograms.append(Histogram.of_cells(effects, weights, cells, grid.cell_count))
            unit_cells.append(first_cell + cells.reshape(taus, -1))

            centred = effects.reshape(taus, -1) - grid.centre
            powers.append([centred.sum(axis=0), np.einsum("ij,ij->j", centred, centred)])
            of_members, row_weights = DesignMatrix.of(gradient[:, rows]), batch.weight[rows]
            gram = of_members.gram(row_weights)
            products.append(np.vstack([gram, of_members.totals(centred * row_weights)]))

        # From here on the populations' rows are laid end to end, and are summed together.
        positions = np.arange(batch.size)
        rows = member_rows[0]
        if len(member_rows) > 1:
            rows = np.concatenate([positions[members] for members in member_rows])
        unit_rows = rows if taus == 1 else np.tile(positions[rows], taus)
        cells_by_tau = np.hstack(unit_cells)
        population_count = len(self.grids)
        row_counts = [cells.shape[1] for cells in unit_cells]
        row_populations = np.repeat(np.arange(population_count), row_counts)
        row_sums, row_squares = np.hstack(powers)
        return _BinSums(
            histograms=tuple(histograms),
            extremes=Maximum(np.array(extremes)),
            cell_weights=draws.per_cell(batch, unit_rows, cells_by_tau.ravel(), cell_count),
            effect_sums=draws.per_cell(batch, rows, row_populations, population_count, row_sums),
            square_sums=draws.per_cell(batch, rows, row_populations, population_count, row_squares),
            products=np.array(products),
            cell_gradients=_sum_by_cell(
                batch.weighted(gradient)[:, rows], cells_by_tau, cell_count
            ),
        )


def _sum_by_cell(gradient: Array, cells_by_tau: Array, cell_count: int) -> Array:
    """(taus * coefficients, cells), from a (coefficients, rows) gradient and (taus, rows) cells."""
    design = DesignMatrix.of(gradient)
    return np.vstack([design.totals_by_group(cells, cell_count) for cells in cells_by_tau])


def _bins_from_sums(
    fitted: FittedSample, task: _BinningTask, place: int, sums: _BinSums, steps: Array
) -> EffectBins:
    """The bins of the population that has this place in the pass."""
    grid, histogram = task.grids[place], sums.histograms[place]
    filled = np.flatnonzero(histogram.count[0])
    cells = task.first_cells[place] + filled

    powers = [np.asarray(sums.effect_sums)[place], np.asarray(sums.square_sums)[place]]
    power_sums = fitted.draws.combine(np.array(powers))
    combine = functools.partial(fitted.draws.combine, as_matrix(sums.cell_weights)[cells])
    draw_slices = blocks(fitted.draws.count + 1, 1, values=_DRAWS_AT_ONCE)
    weights = np.concatenate(list(fitted.workers.map(combine, draw_slices)))

    gradients = np.nan_to_num(ratio(sums.cell_gradients[:, cells], weights[0]))
    moments = _first_order_moments(
        grid.centre,
        power_sums,
        sums.products[place],
        weights,
        gradients,
        steps.reshape(len(steps), fitted.effects.taus, -1),
    )
    extremes = sums.extremes.values[place] * [-1, 1]
    return EffectBins(grid.edges, histogram, extremes, filled, weights, gradients, steps, moments)


def _first_order_moments(
    centre: float,
    power_sums: Array,
    products: Array,
    bin_weights: Array,
    bin_gradients: Array,
    steps_by_tau: Array,
) -> Moments:
    """The moments of the effects, taking a unit's change in a draw as its gradient times the step.

    `power_sums` is (draws + 1, 2): the sums of the centred effects and of their squares.
    `products` is one population's of `_BinSums`. `steps_by_tau` is (draws + 1, taus,
    coefficients). The changes' variance and covariance are taken under the sample's weights.
    """
    steps = steps_by_tau.reshape(len(steps_by_tau), -1)
    total = bin_weights.sum(axis=1)
    effect, effect_squared = ratio(power_sums.T, total)
    gradient_gram, effect_by_gradient = np.split(products / total[0], [steps_by_tau.shape[2]])

    change = steps @ (bin_gradients @ bin_weights[0]) / total[0]
    covariance = steps @ effect_by_gradient.ravel() - effect[0] * change
    change_squared = np.einsum("btj,btj->b", steps_by_tau @ gradient_gram, steps_by_tau)
    means = np.array([effect, effect_squared, change, covariance + effect * change, change_squared])

    # The mean effect itself takes the changes under each draw's own weights.
    reweighted_change = ratio(np.einsum("ij,ij->i", bin_weights @ bin_gradients.T, steps), total)
    return replace(Moments.from_means(centre, means), mean=centre + effect + reweighted_change)
