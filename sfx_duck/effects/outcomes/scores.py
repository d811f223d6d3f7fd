"""Score statistics of least squares, in one pass over the rows.

Let e be the outcome's residual from the controls, and t that of a tested column. The score is the
total of w * t * e. It follows exactly from the Gram matrix of all columns, which the pass sums.

The test also needs each PSU's share of that total. The same pass takes it, with the coefficients
behind e and t from the pilot, a subsample that on a small table has all rows. There, each row's
share is divided by one minus its leverage, since a fit shrinks the residuals of unusual rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.effects.outcomes.constant_ratio import PRECISION, ConstantRatio, rows_to_fit
from sfx_duck.effects.outcomes.regressors import OUTCOME, Regressors
from sfx_duck.effects.outcomes.small_arm import unequal_arms, widening
from sfx_duck.engine.batch import WEIGHT, Batch, uniform_from_keys
from sfx_duck.engine.design_matrix import DesignMatrix, SparseDesign
from sfx_duck.engine.rows import RowFilter, Rows
from sfx_duck.formula.layout import Product
from sfx_duck.models.absorption import absorb_fixed_effects
from sfx_duck.models.flexible.terms import Term
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# On blocks small enough for the cache, threads would mostly wait for each other in Python.
_BLOCK_VALUES = 1 << 21
# A column is spanned by the controls if they leave less than this share of its sum of squares.
_SPANNED_SHARE = 1e-10
_IDENTIFIED_SHARE = 1e-4  # of a combination's largest entry, by which rounding may miss it
_LARGEST_LEVERAGE = 0.9
# A subsample keeps the levels of a fixed effect whole if that leaves at least so many of them.
_FEWEST_KEPT_LEVELS = 200


@dataclass(frozen=True)
class Gram:
    """The weighted cross products of some terms, and the regressions that follow from them."""

    terms: list[Term]
    matrix: Array

    def positions(self, terms: Sequence[Term]) -> list[int]:
        position_of = {term: position for position, term in enumerate(self.terms)}
        return [position_of[term] for term in terms]

    def whitener(self, controls: Sequence[Term]) -> Array:
        """(rank, terms): combinations of the controls that are orthonormal, and span them."""
        chosen = np.unique(self.positions(controls))
        lengths = np.sqrt(np.diag(self.matrix)[chosen])
        lengths[lengths == 0] = np.inf
        scaled = self.matrix[np.ix_(chosen, chosen)] / np.outer(lengths, lengths)
        eigenvalues, eigenvectors = np.linalg.eigh(scaled)
        is_kept = eigenvalues > _SPANNED_SHARE
        whitener = np.zeros((is_kept.sum(), len(self.terms)))
        whitener[:, chosen] = (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T / lengths
        return whitener

    def residuals(self, terms: Sequence[Term], controls: Sequence[Term]) -> Array:
        """(these terms, all terms): the combination that is each one's residual, or 0 if none."""
        chosen, whitener = self.positions(terms), self.whitener(controls)
        residuals = np.eye(len(self.terms))[chosen] - self.matrix[chosen] @ whitener.T @ whitener
        is_spanned = (
            self.products(residuals, residuals) <= _SPANNED_SHARE * self.matrix[chosen, chosen]
        )
        residuals[is_spanned] = 0
        return residuals

    def identifies(self, combination: Array, regressors: Sequence[Term]) -> bool:
        """Whether a regression on these terms decides a (terms,) combination of coefficients."""
        chosen, whitener = self.positions(regressors), self.whitener(regressors)
        decided = combination @ whitener.T @ whitener @ self.matrix
        tolerance = _IDENTIFIED_SHARE * np.abs(combination).max()
        return bool(np.allclose(decided[chosen], combination[chosen], rtol=0, atol=tolerance))

    def products(self, first: Array, second: Array) -> Array:
        """(k,): the weighted total of the product of each pair of (k, terms) combinations."""
        return np.einsum("kj,kj->k", first @ self.matrix, second)


class Factors(NamedTuple):
    """k scores, each the product of two combinations of the terms. Both are (k, terms)."""

    tested: Array
    residual: Array


class Scores(NamedTuple):
    totals: Array  # (k,)
    by_psu: Array  # (k, PSUs), as `Draws.per_psu` gives them
    gram: Gram  # over all rows that were used
    effective_rows: float


@dataclass(frozen=True, eq=False)
class _Columns:
    """Gives a batch's terms in blocks of rows, which bound the memory that they take."""

    width: int
    prepare: RowFilter
    matrix: Callable[[Batch], Array]
    ratio: ConstantRatio | None = None  # where effects are relative

    def __call__(self, batch: Batch) -> Iterator[tuple[Batch, Array]]:
        for rows in blocks(batch.size, self.width, values=_BLOCK_VALUES):
            block = self.prepare(batch.take(rows))
            matrix = self.matrix(block)
            if self.ratio is not None:
                block = self.ratio.working(block, matrix)
            yield block, matrix


class Regression:
    """Some terms and the outcome on a sample's rows, net of any absorbed fixed effects."""

    def __init__(
        self, sample: Sample, regressors: Regressors, terms: Sequence[Term], common: Sequence[Term]
    ) -> None:
        """`common` are those of the terms that leave everyone the same effect."""
        self._terms = list(dict.fromkeys([*terms, OUTCOME]))
        self._has_all_rows = sample.pilot_rate >= 1
        self._arms = unequal_arms(sample, regressors)
        self._rows, pilot, self._columns = _term_rows(sample, regressors, self._terms)
        if regressors.is_relative:
            self._columns = replace(self._columns, ratio=self._constant_ratio(pilot, common))
        matrix = np.zeros((len(self._terms), len(self._terms)))
        for block, columns in self._columns(pilot):
            matrix += _cross_products(block, columns)
        self.pilot_gram = Gram(self._terms, matrix)

    def _constant_ratio(self, pilot: Batch, common: Sequence[Term]) -> ConstantRatio:
        rows = rows_to_fit(self._columns.prepare(pilot), len(self._terms))
        matrix = self._columns.matrix(rows)
        whitener = Gram(self._terms, rows.weighted(matrix) @ matrix.T).whitener(common)
        return ConstantRatio.fit(rows, matrix, whitener)

    def scores(
        self, factors_of: Callable[[Gram], Factors], controls: Sequence[Term], draws: Draws
    ) -> Scores:
        """One pass. `controls` are those that give a row its leverage."""
        tested, residual = factors_of(self.pilot_gram)
        distinct_residuals, residual_of_score = np.unique(residual, axis=0, return_inverse=True)
        whitener = self.pilot_gram.whitener(controls) if self._has_all_rows else None
        columns_of, shape, arms = self._columns, self.pilot_gram.matrix.shape, self._arms

        def sums(batch: Batch) -> tuple[Array, Array, Array, Array]:
            gram, weights = np.zeros(shape), np.zeros(2)
            variances = np.zeros((2, len(tested)))
            by_row = [np.zeros((len(tested), 0))]
            for block, columns in columns_of(batch):
                if whitener is None:  # else the pilot had all rows, and its matrix serves
                    gram += _cross_products(block, columns)
                weights += block.weight.sum(), np.sum(block.weight**2 / block.count)
                errors = np.where(block.weight > 0, distinct_residuals @ columns, 0)
                if whitener is not None:
                    leverage = block.weighted(np.sum((whitener @ columns) ** 2, axis=0))
                    errors /= 1 - np.minimum(leverage, _LARGEST_LEVERAGE)
                by_row.append((tested @ columns) * errors[residual_of_score.ravel()])
                if arms is not None:
                    variances += arms.variances(block, block.weighted(by_row[-1]))
                if PRECISION in block.columns:  # the batch's own weights lack it
                    by_row[-1] *= block.columns[PRECISION]
            return gram, draws.per_psu(batch, np.hstack(by_row)), weights, variances

        matrix, by_psu, (weight, squared_weight), variances = self._rows.sum(sums)
        by_psu *= widening(variances)[:, None]
        gram, exact = self.pilot_gram, Factors(tested, residual)
        if not self._has_all_rows:
            gram = Gram(self._terms, matrix)
            exact = factors_of(gram)
        by_psu[~(exact.tested.any(axis=1) & exact.residual.any(axis=1))] = 0
        return Scores(gram.products(*exact), by_psu, gram, weight**2 / squared_weight)


def _cross_products(block: Batch, columns: Array) -> Array:
    """A matrix times its own transpose takes half the arithmetic of any other product."""
    design = DesignMatrix.of(columns)
    if isinstance(design, SparseDesign):
        return design.gram(block.weight)
    if WEIGHT in block.columns:
        columns = columns * np.sqrt(block.weight)
    return columns @ columns.T


def _term_rows(
    sample: Sample, regressors: Regressors, terms: Sequence[Term]
) -> tuple[Rows, Batch, _Columns]:
    """The rows, their pilot, and what turns either into the terms. The last is the outcome."""
    added, values = regressors.added, regressors.values
    if not sample.fixed_effects:
        columns = _Columns(len(terms), added, lambda batch: values.matrix(batch, terms))
        return sample.rows, _pilot_of(sample), columns

    # Absorption works on a design, so the terms become one.
    *names, outcome = [f"term{position}" for position in range(len(terms))]
    observed = tuple(Product(parts=((name, None),)) for name in names)
    layout = replace(
        sample.layout, names=tuple(names), observed=observed, outcome=outcome, offset=None
    )

    def with_terms(batch: Batch) -> Batch:
        batch = added(batch)
        term_columns = zip([*names, outcome], values.matrix(batch, terms), strict=True)
        return Batch(batch.columns | dict(term_columns), layout)

    within = absorb_fixed_effects(sample.transformed(with_terms, layout)).sample
    columns = _Columns(len(terms), lambda batch: batch, lambda batch: np.vstack([batch.x, batch.y]))
    return within.rows, _pilot_of(within), columns


def _pilot_of(sample: Sample) -> Batch:
    pilot = sample.pilot().single_batch
    assert pilot is not None
    return pilot


def subsample(sample: Sample, share: float) -> Sample:
    """About this share of the rows: in whole levels of the largest fixed effect, if it has many."""
    largest = max(sample.fixed_effects, key=lambda factor: factor.size, default=None)
    if largest is None or share * largest.size < _FEWEST_KEPT_LEVELS:
        return sample.transformed(
            lambda batch: batch.take(batch.random_keys < share), sample.layout
        )

    name = largest.staged
    ids = np.arange(largest.size) if largest.ids is None else largest.ids
    kept_ids = ids[uniform_from_keys(ids) < share]
    fewer_levels = replace(largest, size=len(kept_ids), ids=kept_ids)
    factors = [fewer_levels if factor is largest else factor for factor in sample.fixed_effects]

    def in_kept_levels(batch: Batch) -> Batch:
        return batch.take(uniform_from_keys(batch.columns[name]) < share)

    return replace(sample.transformed(in_kept_levels, sample.layout), fixed_effects=factors)
