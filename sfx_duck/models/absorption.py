"""Take fixed effects out of the design and the outcome, from sums by level alone.

Let D hold the indicators of all levels of all factors, and W the weights. For each *variable* v (a
design column, or the outcome less its offset) we solve D'W D a = D'W v, and keep the residual
v - D a. Least squares on those residuals has the coefficients of the model with dummies (Frisch,
Waugh and Lovell).

One pass gives D'W v, the weighted sums by level. With one factor D'W D is diagonal, and `a` is the
levels' means. With several we use conjugate gradients, preconditioned by that diagonal, until what
a step could still remove is TOLERANCE of the residual's length. Off its diagonal, D'W D holds the
weight that two levels share. It is kept in memory if it is sparse enough; otherwise each step costs
a pass. The residuals are never stored: they are computed from `a` as each batch is read.

The solver finds a residual's sum of squares by subtraction, so it cannot see one that is tiny
beside the variable's own, like that of a time within short visits over many years. Then the
residuals are absorbed again, as variables in their own right. The fixed effects *span* a variable
only if what they leave is no more than the rounding of its values.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import CappedList, Scatter
from sfx_duck.errors import ModelError, counted, listing
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.columns.fixed_effects import FixedEffect
from sfx_duck.sample.sample import Sample

TOLERANCE = 1e-8
MOST_ITERATIONS = 1_000
# D'W D is kept in memory if at most this many pairs of levels share a row.
MOST_LEVEL_PAIRS = 8_000_000
# A difference of sums of squares is lost in their rounding below this share of them.
_CANCELLED_SHARE = 1e-11
_MOST_REFINEMENTS = 3  # each gains that share again, so these reach any variable's rounding
# A variable's rounding, as a share of its size: after some arithmetic in 64 bits, or stored in 32.
_DOUBLE_ROUNDING = 1e-12
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)

# One variable's sums by level, with a (1, levels) part for each factor. They add up over batches.
_SumsByFactor = tuple[Scatter | Array, ...]
_GramMultiplier = Callable[[Array], Iterable[Array]]


@dataclass(frozen=True)
class Absorbed:
    """A sample without its fixed effects."""

    sample: Sample  # whose design and outcome are the residuals
    spanned: dict[int, list[str]]  # by design column: the fixed effects that leave nothing of it
    levels: int  # of the largest factor: at least so many coefficients were absorbed
    notes: Notes


def absorb_fixed_effects(sample: Sample) -> Absorbed:
    """Replace the design and the outcome by their residuals. Without fixed effects, do nothing."""
    if not sample.fixed_effects:
        return Absorbed(sample, spanned={}, levels=0, notes=())
    expected_passes = 1 if len(sample.fixed_effects) == 1 else 10
    with sample.workers.progress_stage("Absorbing", expected_passes):
        return _absorb(sample)


def _absorb(sample: Sample) -> Absorbed:
    dummies = _Dummies(sample.fixed_effects)
    centre = _medians(sample)
    totals = _total_by_level(sample, dummies, functools.partial(_centred_variables, centre=centre))
    # This comes first, because the solver overwrites `totals.sums`.
    spanned_by_factor = _spanned_by_each_factor(dummies, totals)
    uncentred_squares = totals.squares + sample.totals.weight * centre[:, 0] ** 2
    rounding = _relative_rounding(sample) ** 2 * uncentred_squares
    solution = _solve_and_refine(sample, dummies, centre, totals, rounding)

    is_spanned = solution.residual_squares <= rounding
    spanned = {}
    for variable in np.flatnonzero(is_spanned).tolist():
        spanned[variable] = _factors_to_blame(variable, spanned_by_factor, dummies)
    outcome = len(sample.layout.names)  # the last variable
    if outcome in spanned:
        raise ModelError(
            f"The fixed effects of {listing(spanned[outcome])} leave nothing of the outcome to "
            "explain: it does not vary within their groups. Use coarser ones."
        )

    layout = _residual_layout(sample.layout)
    residuals = _Residuals.of(dummies, centre, solution.level_effects)
    to_residuals = _ToResiduals(residuals, is_spanned, layout)
    within = sample.transformed(to_residuals, layout)
    within = replace(within, totals=within.totals._replace(outcome=0.0))  # residuals sum to zero

    levels = max(int(is_used.sum()) for is_used in dummies.split_by_factor(totals.rows > 0))
    notes = _singleton_notes(dummies, totals.rows) + _convergence_notes(solution.error)
    return Absorbed(within, spanned, levels, notes)


@dataclass(frozen=True, eq=False)
class _Dummies:
    """Products with D, which is never formed. The levels of all factors are numbered in one run."""

    factors: Sequence[FixedEffect]

    @functools.cached_property
    def _starts(self) -> Array:
        """The number of each factor's first level, and then the count of all levels."""
        return np.cumsum([0, *(factor.size for factor in self.factors)])

    @property
    def gram_shape(self) -> tuple[int, int]:
        levels = int(self._starts[-1])
        return levels, levels

    def split_by_factor(self, by_level: Array) -> list[Array]:
        """Cut (..., levels) values into a part for each factor."""
        return np.split(by_level, self._starts[1:-1], axis=-1)

    def times(self, batch: Batch, by_level: Array) -> Array:
        """D a: for (levels, k) values, each row's sum over its levels, as (k, rows)."""
        # A level's k values lie together, so a row costs one trip to memory and not k.
        first, *others = self._level_numbers(batch)
        by_row = by_level.take(first, axis=0)
        for levels in others:
            by_row += by_level.take(levels, axis=0)
        return by_row.T

    def sum_by_level(self, batch: Batch, variables: Iterable[Array]) -> tuple[_SumsByFactor, ...]:
        """D'v for each (rows,) variable. Add these up over batches, then call `_as_matrix`."""
        return tuple(self._sum_variable(batch, values) for values in variables)

    def _sum_variable(self, batch: Batch, values: Array) -> _SumsByFactor:
        by_factor: list[Scatter | Array] = []
        for factor in self.factors:
            sums = Scatter(batch.cached(factor), values, (1, factor.size))
            # With more levels than rows, it is cheaper to leave the filling in to the total.
            by_factor.append(np.asarray(sums) if factor.size < batch.size else sums)
        return tuple(by_factor)

    def shared_weights(self, batch: Batch) -> CappedList:
        """The part of D'W D above its diagonal, as a sparse matrix in a list."""
        pairs = list(itertools.combinations(self._level_numbers(batch), 2))
        coordinates = np.hstack(pairs).astype(np.int32)
        weights = np.tile(batch.weight, len(pairs))
        shared = scipy.sparse.csr_array((weights, coordinates), self.gram_shape).tocoo()
        return CappedList.of(shared, shared.nnz, MOST_LEVEL_PAIRS)

    def _level_numbers(self, batch: Batch) -> list[Array]:
        """For each factor, the number of each row's level."""
        numbers = []
        for factor, start in zip(self.factors, self._starts[:-1], strict=True):
            numbers.append(batch.cached(factor) + start)
        return numbers


def _as_matrix(sums: Sequence[_SumsByFactor]) -> Array:
    """Finished sums by level, as (variables, levels)."""
    blocks = []
    for by_factor in sums:
        blocks.append([np.asarray(factor_sums) for factor_sums in by_factor])
    return np.block(blocks)


def _centred_variables(batch: Batch, centre: Array | float) -> Array:
    """The design columns and then the outcome, less `centre`, as (variables, rows)."""
    variables = np.vstack([batch.x, batch.y - batch.offset])
    variables -= centre
    return variables


def _subsample(sample: Sample) -> Batch:
    largest_population = int(np.argmax(sample.totals.population_rows))
    return sample.population_pilot(largest_population)


def _medians(sample: Sample) -> Array:
    """A (variables, 1) centre from a subsample, so that sums of squares do not cancel."""
    return np.median(_centred_variables(_subsample(sample), 0), axis=1)[:, None]


def _relative_rounding(sample: Sample) -> Array:
    """(variables,). Values tell a 32-bit column better than its type, which readers often widen."""
    variables = _centred_variables(_subsample(sample), 0)
    with np.errstate(over="ignore"):
        fits_single = (variables.astype(np.float32) == variables).all(axis=1)
    has_fractions = (variables != variables.round()).any(axis=1)
    return np.where(fits_single & has_fractions, _SINGLE_ROUNDING, _DOUBLE_ROUNDING)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """Gives a batch's v - D a, as (variables, rows). It may be sent to another machine."""

    dummies: _Dummies
    centre: Array  # (variables, 1)
    by_level: Array  # (levels, variables): a

    @classmethod
    def of(cls, dummies: _Dummies, centre: Array, level_effects: Array) -> _Residuals:
        return cls(dummies, centre, np.ascontiguousarray(level_effects.T))

    def __call__(self, batch: Batch) -> Array:
        residuals = _centred_variables(batch, self.centre)
        residuals -= self.dummies.times(batch, self.by_level)
        return residuals


def _row_dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


class _LevelTotals(NamedTuple):
    squares: Array  # (variables,): v'W v
    sums: Array  # (variables, levels): D'W v
    weights: Array  # (levels,): the diagonal of D'W D
    rows: Array  # (levels,): how many rows of positive weight each level has

    @property
    def inverse_weights(self) -> Array:
        """0 for a level without weight."""
        return 1 / np.where(self.weights > 0, self.weights, np.inf)


def _total_by_level(
    sample: Sample, dummies: _Dummies, read_variables: Callable[[Batch], Array]
) -> _LevelTotals:
    def batch_totals(batch: Batch) -> tuple[Array, tuple[_SumsByFactor, ...]]:
        variables = read_variables(batch)
        weighted = batch.weighted(variables)
        rows = np.where(batch.weight > 0, batch.count, 0.0)
        by_level = dummies.sum_by_level(batch, [batch.weight, rows, *weighted])
        return _row_dots(weighted, variables), by_level

    squares, by_level = sample.rows.sum(batch_totals)
    matrix = _as_matrix(by_level)
    return _LevelTotals(squares, sums=matrix[2:], weights=matrix[0], rows=matrix[1])


def _spanned_by_each_factor(dummies: _Dummies, totals: _LevelTotals) -> list[Array]:
    """For each factor, a (variables,) mask of those that it spans without the other factors."""
    masks = []
    for explained in dummies.split_by_factor(totals.sums**2 * totals.inverse_weights):
        residual_squares = totals.squares - explained.sum(axis=1)
        masks.append(residual_squares <= _CANCELLED_SHARE * totals.squares)
    return masks


def _factors_to_blame(
    variable: int, spanned_by_factor: list[Array], dummies: _Dummies
) -> list[str]:
    """The factors that each span this variable alone, or all if they only do so together."""
    names = []
    for factor, is_spanned in zip(dummies.factors, spanned_by_factor, strict=True):
        if is_spanned[variable]:
            names.append(factor.name)
    return names or [factor.name for factor in dummies.factors]


class _Solution(NamedTuple):
    level_effects: Array  # (variables, levels): a
    residual_squares: Array  # (variables,): the weighted sum of squares of v - D a
    error: float  # the largest relative error, or 0 if all variables converged


def _solve_and_refine(
    sample: Sample, dummies: _Dummies, centre: Array, totals: _LevelTotals, rounding: Array
) -> _Solution:
    """Solve until each residual sum of squares is known, or known to be below its `rounding`."""
    times_gram = None
    if len(dummies.factors) > 1:
        times_gram = _gram_multiplier(sample, dummies, totals.weights)
    solution = _solve(totals, times_gram, rounding)
    for _ in range(_MOST_REFINEMENTS):
        resolution = _CANCELLED_SHARE * totals.squares
        if not np.any((solution.residual_squares <= resolution) & (resolution > rounding)):
            break
        earlier_effects = solution.level_effects
        totals = _total_by_level(sample, dummies, _Residuals.of(dummies, centre, earlier_effects))
        solution = _solve(totals, times_gram, rounding)
        solution = solution._replace(level_effects=earlier_effects + solution.level_effects)
    return solution


def _solve(totals: _LevelTotals, times_gram: _GramMultiplier | None, rounding: Array) -> _Solution:
    """Solve D'W D a = D'W v for every variable. It overwrites `totals.sums`, to save memory."""
    inverse_weights = totals.inverse_weights
    directions = totals.sums * inverse_weights  # at first, the levels' means
    # About what the next step can remove from each variable's sum of squares.
    removable = _row_dots(totals.sums, directions)
    if times_gram is None:  # one factor
        return _Solution(directions, totals.squares - removable, 0.0)

    level_effects = np.zeros_like(totals.sums)
    residual_sums = totals.sums  # D'W (v - D a)
    residual_squares = totals.squares.copy()
    smallest_known = np.maximum(_CANCELLED_SHARE * totals.squares, rounding)
    for _ in range(MOST_ITERATIONS):
        can_improve = removable > TOLERANCE**2 * residual_squares
        has_residual = residual_squares > smallest_known
        active = np.flatnonzero(can_improve & has_residual)
        if not len(active):
            return _Solution(level_effects, residual_squares, 0.0)
        active_directions = directions[active]
        products = times_gram(active_directions)
        for variable, direction, product in zip(active, active_directions, products, strict=True):
            removable_before = removable[variable]
            step_length = removable_before / (direction @ product)
            level_effects[variable] += step_length * direction
            residual_sums[variable] -= step_length * product
            residual_squares[variable] -= step_length * removable_before

            residual_means = residual_sums[variable] * inverse_weights
            removable[variable] = residual_sums[variable] @ residual_means
            momentum = removable[variable] / removable_before
            directions[variable] = residual_means + momentum * direction
    error = float(np.sqrt(removable[active] / residual_squares[active]).max())
    return _Solution(level_effects, residual_squares, error)


def _gram_multiplier(sample: Sample, dummies: _Dummies, level_weights: Array) -> _GramMultiplier:
    """A function that gives D'W D times each of (k, levels) vectors."""

    def by_a_pass(vectors: Array) -> Iterable[Array]:
        by_level = np.ascontiguousarray(vectors.T)

        def batch_products(batch: Batch) -> tuple[_SumsByFactor, ...]:
            return dummies.sum_by_level(batch, batch.weighted(dummies.times(batch, by_level)))

        return (_as_matrix([product])[0] for product in sample.rows.sum(batch_products))

    pieces = sample.rows.sum(dummies.shared_weights).items
    if pieces is None:  # too many pairs of levels share a row
        return by_a_pass

    shared_weights = np.concatenate([piece.data for piece in pieces])
    first_levels = np.concatenate([piece.row for piece in pieces])
    second_levels = np.concatenate([piece.col for piece in pieces])
    upper = scipy.sparse.csr_array(
        (shared_weights, (first_levels, second_levels)), dummies.gram_shape
    )

    def times_vector(vector: Array) -> Array:
        return level_weights * vector + upper @ vector + vector @ upper

    def in_memory(vectors: Array) -> Iterable[Array]:
        return sample.workers.map(times_vector, vectors)

    return in_memory


def _residual_name(variable: int) -> str:
    return f"within{variable}"


def _residual_layout(layout: Layout) -> Layout:
    """The layout that reads the design and the outcome from the columns of residuals."""
    width = len(layout.names)
    observed = tuple(Product(parts=((_residual_name(column), None),)) for column in range(width))
    return replace(layout, observed=observed, outcome=_residual_name(width), offset=None)


@dataclass(frozen=True, eq=False)
class _ToResiduals:
    """Adds the columns v - D a to a batch. It may be sent to another machine."""

    residuals: _Residuals
    is_spanned: Array  # (variables,)
    layout: Layout

    def __call__(self, batch: Batch) -> Batch:
        residuals = self.residuals(batch)
        residuals[self.is_spanned] = 0  # what is left of these is rounding
        columns = dict(batch.columns)
        for variable, values in enumerate(residuals):
            columns[_residual_name(variable)] = values
        return Batch(columns, self.layout)


def _singleton_notes(dummies: _Dummies, rows_by_level: Array) -> Notes:
    notes = []
    for factor, rows in zip(dummies.factors, dummies.split_by_factor(rows_by_level), strict=True):
        singletons = int(np.sum(rows == 1))
        if singletons:
            notes.append(
                Note(
                    f"{factor.name!r} has {counted(singletons, 'level')} of one row. Such rows do "
                    "not inform the coefficients, but have effects like any other."
                )
            )
    return tuple(notes)


def _convergence_notes(error: float) -> Notes:
    if error > TOLERANCE:
        unconverged = warning(
            f"After {MOST_ITERATIONS:,} steps the fixed effects were absorbed to {error:.0e} only, "
            f"not {TOLERANCE:.0e}, so the estimates may be off. Few rows link their groups: "
            "use the largest connected set, or one factor fewer."
        )
        return (unconverged,)
    return ()
