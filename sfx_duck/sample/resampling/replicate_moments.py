"""Moments of a survey's replicate weights, which show how they go with its sampling weights.

Publishers give replicates either as complete weights, or as multipliers of the sampling weight.
So they are compared with two bases: the sampling weight, and the constant 1. All moments come from
one aggregate query.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.columns import Column
from sfx_duck.errors import DataError, listing
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import balanced, double

# Every column's mean is taken, but second moments only of so many columns, evenly spaced.
_MOST_EXAMINED = 200


@dataclass(frozen=True)
class Agreement:
    """How well the replicates agree with a base."""

    ratio: float  # their typical total over the base's total
    # The relative mean square by which rows' mean replicates miss a multiple of the base, beyond
    # what so few replicates leave by chance.
    misfit: float
    spreads: Array  # (examined,): the relative mean square of replicate / ratio - base


@dataclass(frozen=True)
class ReplicateMoments:
    """What one pass over the replicate weights shows."""

    blank_rows: int  # rows in which any replicate is missing
    means: Array  # (replicates,)
    examined: Array  # the indices of the replicates whose second moments were taken
    is_constant: Array  # (examined,)
    mean_weight: float
    as_complete: Agreement  # with the sampling weights
    as_multipliers: Agreement  # with the constant 1


def measure_replicates(
    selection: Selection,
    given: Sequence[Column],
    filled: Sequence[Column],
    weights: Column | None,
) -> ReplicateMoments | None:
    """The moments, or None if the weights are too faulty to judge by: other checks say how.

    `given` are the replicates as the source has them, and `filled` has zero for their blanks.
    """
    examined = np.unique(np.linspace(0, len(filled) - 1, _MOST_EXAMINED).round().astype(int))
    examined_sql = [filled[index].sql for index in examined]
    weight = weights.number if weights else double(1)
    row_mean = f"({balanced('+', examined_sql)} / {len(examined)})"

    terms = [weight, f"{weight} * {weight}", f"{row_mean} * {row_mean}"]
    terms += [column.sql for column in filled]
    for replicate in examined_sql:
        terms += [f"{replicate} * {replicate}", f"{replicate} * {weight}"]
    any_blank = balanced("OR", [column.missing for column in given])
    blank_rows, *term_averages = selection.aggregate(
        [count_if(any_blank)] + [f"avg({term})" for term in terms],
        where=f"NOT {weights.missing}" if weights else "TRUE",
    )

    averages = np.array(term_averages, float)
    overall, means, products = np.split(averages, [3, 3 + len(filled)])
    mean_weight, weight_square, row_mean_square = overall
    squares, weight_products = products.reshape(-1, 2).T
    if not (np.isfinite(averages).all() and mean_weight > 0 and weight_square > 0):
        return None
    typical_mean = float(np.median(means))
    if typical_mean <= 0:
        raise DataError(
            f"The replicate weights {listing((column.name for column in given), 3)} are mostly "
            "zero or blank. Check the columns that replicate_weights chooses."
        )
    # The variance that a row's mean has by chance, with so few replicates.
    chance_variance = (squares.mean() - row_mean_square) / (len(examined) - 1)

    def agreement(base_mean: float, base_square: float, base_products: Array) -> Agreement:
        """From the averages of the base, of its square, and of its product with each replicate."""
        ratio = typical_mean / base_mean
        residual_square = row_mean_square - base_products.mean() ** 2 / base_square
        return Agreement(
            ratio=ratio,
            misfit=max(0, residual_square - 2 * chance_variance) / row_mean_square,
            spreads=(squares - 2 * ratio * base_products) / (ratio**2 * base_square) + 1,
        )

    return ReplicateMoments(
        blank_rows=blank_rows,
        means=means,
        examined=examined,
        is_constant=squares - means[examined] ** 2 <= 1e-10 * squares,
        mean_weight=mean_weight,
        as_complete=agreement(mean_weight, weight_square, weight_products),
        as_multipliers=agreement(1, 1, means[examined]),
    )
