"""Take fixed effects out of the design and the outcome, from sums by level alone."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import CappedList, Scatter
from sfx_duck.errors import ModelError, counted, listing
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.columns.fixed_effects import FixedEffect
from sfx_duck.sample.sample import Sample

TOLERANCE = 1e-8
ITERATIONS = 1_000
# Of a column's sum of squares: what is left of one that the fixed effects span.
_SPANNED = 1e-11
LINKS = 8_000_000  # pairs of levels that share a row


@dataclass(frozen=True)
class Absorbed:
    sample: Sample  # whose design and outcome are the residuals
    spanned: dict[int, list[str]]  # by design column: the fixed effects that leave nothing of it
    levels: int
    notes: Notes


@dataclass(frozen=True, eq=False)
class _Dummies:
    """D, the indicators of all levels of all factors. It is never formed."""

    factors: Sequence[FixedEffect]

    @functools.cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *(own.size for own in self.factors)])

    def apart(self, by_level: Array) -> list[Array]:
        return np.split(by_level, self.starts[1:-1], axis=-1)

    def times(self, batch: Batch, by_level: Array) -> Array:
        """(levels, k) values as each row's sum of its own, (k, rows)."""
        # A level's values lie together, so a row costs one trip to memory and not k.
        each = (by_level.take(places, axis=0) for places in self._places(batch))
        return functools.reduce(operator.iadd, each).T

    def _places(self, batch: Batch) -> list[Array]:
        pairs = zip(self.factors, self.starts[:-1], strict=True)
        return [batch.cached(factor) + start for factor, start in pairs]

    def links(self, batch: Batch) -> CappedList:
        """The weight that each level shares with the levels of later factors."""
        pairs = list(itertools.combinations(self._places(batch), 2))
        ends = np.hstack(pairs).astype(np.int32)
        shared = sparse.csr_array((np.tile(batch.weight, len(pairs)), ends), self.shape).tocoo()
        return CappedList.of(shared, shared.nnz, LINKS)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.starts[-1]), int(self.starts[-1])

    def sums(
        self, batch: Batch, values: Iterable[Array]
    ) -> tuple[tuple[Scatter | Array, ...], ...]:
        """(k, rows) values by level, for `joined` to finish."""

        def by_level(factor: FixedEffect, row: Array) -> Scatter | Array:
            own = Scatter(batch.cached(factor), row, (1, factor.size))
            return np.asarray(own) if factor.size < batch.size else own

        return tuple(tuple(by_level(factor, row) for factor in self.factors) for row in values)

    @staticmethod
    def joined(sums: Sequence[Sequence[Scatter | Array]]) -> Array:
        return np.block([[np.asarray(own) for own in row] for row in sums])


@dataclass(frozen=True, eq=False)
class _Residuals:
    dummies: _Dummies
    centre: Array
    fitted: Array  # (levels, columns + 1)
    is_spanned: Array
    layout: Layout

    def __call__(self, batch: Batch) -> Batch:
        values = _columns(batch, self.centre)
        values -= self.dummies.times(batch, self.fitted)
        values[self.is_spanned] = 0
        return Batch(batch.columns | {f"within{k}": v for k, v in enumerate(values)}, self.layout)


def _columns(batch: Batch, centre: Array | float) -> Array:
    """About a centre, so that sums of squares do not cancel."""
    values = np.vstack([batch.x, batch.y - batch.offset])
    values -= centre
    return values


def absorb(sample: Sample) -> Absorbed:
    """For each design column and the outcome v, solve D'W D a = D'W v, and keep v - D a.

    Least squares on those residuals has the coefficients of the model with dummies (Frisch, Waugh
    and Lovell). One factor takes one pass. Several take conjugate gradients, until what a step
    could still remove is TOLERANCE of the residual's length.
    """
    dummies = _Dummies(sample.fixed_effects)
    centre = np.median(_columns(sample.population_pilot(_largest(sample)), 0), axis=1)[:, None]

    def totals(batch: Batch) -> tuple[Array, tuple]:
        values = _columns(batch, centre)
        weighted = batch.weighted(values)
        sizes = [batch.weight, batch.count * (batch.weight > 0.0) * 1.0]
        return np.einsum("ij,ij->i", weighted, values), dummies.sums(batch, [*sizes, *weighted])

    squares, sums = sample.rows.sum(totals)
    (weights, rows), sums = np.split(dummies.joined(sums), [2])
    inverse = 1 / np.where(weights > 0, weights, np.inf)
    alone = [squares - own.sum(axis=1) for own in dummies.apart(sums**2 * inverse)]
    fitted, left, error = _solve(sample, dummies, sums, squares, weights)
    is_spanned, names = left <= _SPANNED * squares, [own.name for own in dummies.factors]
    spanned = {
        int(at): [
            n for n, own in zip(names, alone, strict=True) if own[at] <= _SPANNED * squares[at]
        ]
        or names
        for at in np.flatnonzero(is_spanned)
    }
    count = len(sample.layout.names)
    if count in spanned:
        raise ModelError(
            f"The fixed effects of {listing(spanned[count])} leave nothing of the outcome to "
            "explain: it does not vary within their groups. Use coarser ones."
        )
    observed = tuple(Product(parts=((f"within{at}", None),)) for at in range(count))
    layout = replace(sample.layout, observed=observed, outcome=f"within{count}", offset=None)
    residuals = _Residuals(dummies, centre, np.ascontiguousarray(fitted.T), is_spanned, layout)
    within = sample.transformed(residuals, layout)
    notes = [
        Note(
            f"{name!r} has {counted(singles, 'level')} of one row. Such rows do not inform the "
            "coefficients, but have effects like any other."
        )
        for name, own in zip(names, dummies.apart(rows), strict=True)
        if (singles := int(np.sum(own == 1)))
    ]
    if error > TOLERANCE:
        notes.append(
            warning(
                f"After {ITERATIONS:,} steps the fixed effects were absorbed to {error:.0e} only, "
                f"not {TOLERANCE:.0e}, so the estimates may be off. Few rows link their groups: "
                "use the largest connected set, or one factor fewer."
            )
        )
    within = replace(within, totals=within.totals._replace(outcome=0.0))
    return Absorbed(
        within, spanned, max(int(own.sum()) for own in dummies.apart(rows > 0)), tuple(notes)
    )


def _largest(sample: Sample) -> int:
    return int(np.argmax(sample.totals.population_rows))


def _products(sample: Sample, dummies: _Dummies, weights: Array) -> Callable[[Array], Iterable]:
    """D'W D times each of (k, levels) vectors: in memory if it is sparse enough, else by a pass."""

    def by_pass(vectors: Array) -> Iterable[Array]:
        by_level = np.ascontiguousarray(vectors.T)
        sums = sample.rows.sum(lambda b: dummies.sums(b, b.weighted(dummies.times(b, by_level))))
        return (dummies.joined([own])[0] for own in sums)

    pieces = sample.rows.sum(dummies.links).items
    if pieces is None:
        return by_pass
    shared, *ends = (
        np.concatenate([getattr(own, name) for own in pieces]) for name in ("data", "row", "col")
    )
    upper = sparse.csr_array((shared, ends), dummies.shape)
    return lambda vectors: sample.workers.map(
        lambda own: weights * own + upper @ own + own @ upper, vectors
    )


def _solve(
    sample: Sample, dummies: _Dummies, sums: Array, squares: Array, weights: Array
) -> tuple[Array, Array, float]:
    """The levels' values, each column's sum of squares without them, and the largest error."""

    def dot(a: Array, b: Array) -> Array:
        return np.einsum("ij,ij->i", a, b)

    inverse = 1 / np.where(weights > 0, weights, np.inf)
    direction = sums * inverse
    if len(dummies.factors) == 1:
        return direction, squares - dot(sums, direction), 0.0
    fitted, rest, left, size = np.zeros_like(sums), sums, squares.copy(), dot(sums, direction)
    products = _products(sample, dummies, weights)
    for _ in range(ITERATIONS):
        active = np.flatnonzero((size > TOLERANCE**2 * left) & (left > _SPANNED * squares))
        if not len(active):
            return fitted, left, 0.0
        moving = direction[active]
        for at, step, change in zip(active, moving, products(moving), strict=True):
            length = size[at] / (step @ change)
            fitted[at] += length * step
            rest[at] -= length * change
            left[at] -= length * size[at]
            scaled, before = rest[at] * inverse, size[at]
            size[at] = rest[at] @ scaled
            direction[at] = scaled + size[at] / before * step
    return fitted, left, float(np.sqrt(size[active] / left[active]).max())
