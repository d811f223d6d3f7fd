"""Percentiles at which the curve jumps, so that draws fall on both sides of a gap."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch

if TYPE_CHECKING:
    from sfx_duck.effects.fitted import Study

# A gap is a jump if it is so many times as wide as the stretches of units on either side.
_STANDS_OUT = 3
_STRETCH_SHARE, _STRETCH_UNITS = 0.01, 10
_REACH = 4  # in standard errors of the share below the gap


def find_jumps(study: Study, probe: Batch, us: Array, curve: Array, size: float) -> Array:
    """Flags for the percentiles of a (draws + 1, us) curve that lie at a jump."""
    draws = np.vstack([curve[:1], curve[study.draws.full_variance]])
    if study.sample.taus:
        return _on_a_lattice(draws, size)
    low, high = np.nanmin(draws, axis=0), np.nanmax(draws, axis=0)
    error = np.nanstd(draws, axis=0)
    rows = probe.effective_rows
    if study.sample.roles.cluster:
        rows = min(rows, study.draws.psus)
    flags = np.zeros(len(us), bool)
    for below, above, share in _gaps(probe.cached(study.effects), probe):
        middle, reach = (below + above) / 2, _REACH * np.sqrt(share * (1 - share) / rows)
        is_crossed = (low < middle) & (middle < high) & (above - below > error)
        flags |= is_crossed & (np.abs(us - share) <= reach)
    return flags


def _gaps(effects: Array, probe: Batch) -> list[tuple[float, float, float]]:
    """Between two heaps of effects: the two edges, and the share of the weight below."""
    order = np.argsort(effects)
    order = order[probe.weight[order] > 0]
    ranked, reached = effects[order], np.cumsum(probe.weight[order]) / probe.weight.sum()
    stretch, shares = max(_STRETCH_SHARE, _STRETCH_UNITS / probe.count.sum()), reached[:-1]
    first, last = (
        ranked[np.minimum(reached.searchsorted(shares + way * stretch), len(shares))]
        for way in (-1, 1)
    )
    gaps = np.diff(ranked)
    is_jump = gaps > _STANDS_OUT * (last - first - gaps)
    # A lone extreme effect is no heap.
    is_jump &= (stretch <= shares) & (shares <= 1 - stretch)
    return list(zip(ranked[:-1][is_jump], ranked[1:][is_jump], shares[is_jump], strict=True))


def _on_a_lattice(draws: Array, size: float) -> Array:
    """Quantiles of counts take few values, so that many draws tie and the rest are far off."""
    ties = np.diff(np.sort(draws, axis=0), axis=0) <= 1e-7 * size
    return (ties.mean(axis=0) > 0.25) & ~ties.all(axis=0)
