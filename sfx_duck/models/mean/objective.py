"""What a mean model minimises: sum_i w_i * loss(y_i, z_i'gamma + offset_i).

The family gives the loss, the basis gives each row's regressors `z`, and the weights are the
sample's or a draw's. One pass over the rows evaluates it for many draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import Scatter
from sfx_duck.models.basis import Basis
from sfx_duck.models.grams import GramsOf
from sfx_duck.models.mean.families import Family
from sfx_duck.models.mean.newton import Evaluate, Evaluation
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.staging import BATCH_ROWS

# Draws times rows that are worked on at once, to stay in the processor's cache. A wide design pays
# more for its cross products than for leaving the cache, so this grows with every few columns.
_BLOCK_VALUES = 1 << 16
_COLUMNS_PER_BLOCK = 8


class _Sums(NamedTuple):
    """An `Evaluation` of some rows, with each Hessian flattened."""

    loss: Array
    score: Array
    hessian: Array | Scatter


@dataclass(frozen=True)
class MeanObjective:
    """A family on a basis. It is plain data, and may be sent to another machine."""

    family: Family
    basis: Basis

    def in_sample(self, rows: Rows) -> Evaluate:
        """The objective as one problem for Newton's method, under the sampling weights."""
        return self._evaluator(rows, None, np.zeros(1, int))

    def in_draws(self, rows: Rows, draws: Draws, draw_numbers: Array) -> Evaluate:
        """The objective as a problem for each of these draws, under that draw's weights."""
        return self._evaluator(rows, draws, draw_numbers)

    def _evaluator(self, rows: Rows, draws: Draws | None, draw_numbers: Array) -> Evaluate:
        batch_rows = BATCH_ROWS if rows.single_batch is None else rows.single_batch.size
        block_values = _BLOCK_VALUES * max(1, self.basis.size // _COLUMNS_PER_BLOCK)

        def evaluate(gamma: Array, active: Array, is_near: Array) -> Evaluation:
            # Draws start from the same coefficients, and then share their rows' losses.
            are_all_equal = bool((gamma == gamma[0]).all() and (is_near == is_near[0]).all())

            def evaluate_block(batch: Batch, block: slice) -> _Sums:
                if draws is None:
                    weights = batch.weight[None]
                else:
                    weights = draws.weights(batch, draw_numbers[active[block]])
                distinct = slice(0, 1) if are_all_equal else block
                return self._sum_over_batch(batch, weights, gamma[distinct], is_near[distinct])

            draw_blocks = blocks(len(active), batch_rows, values=block_values)
            by_block = rows.scan(evaluate_block, draw_blocks)
            hessians = [np.asarray(sums.hessian) for sums in by_block]
            flattened = hessians[0] if len(hessians) == 1 else np.concatenate(hessians)
            return Evaluation(
                np.concatenate([sums.loss for sums in by_block]),
                np.concatenate([sums.score for sums in by_block]),
                flattened.reshape(-1, self.basis.size, self.basis.size),
            )

        return evaluate

    def _sum_over_batch(self, batch: Batch, weights: Array, gamma: Array, is_near: Array) -> _Sums:
        """`weights` is (k, rows). `gamma` and `is_near` have k entries, or one for all."""
        z = self.basis.design(batch)
        eta = gamma @ z
        if batch.layout.offset:
            eta += batch.offset
        by_row = self.family.losses(batch.y, eta, observed=is_near[:, None])
        loss = by_row.loss * weights
        score = by_row.score * weights
        curvature = by_row.curvature * weights
        if not np.isfinite(loss.sum()):
            # A row that a draw leaves out may be fitted infinitely badly, and 0 * inf is NaN.
            for weighted in (loss, score, curvature):
                weighted[weights == 0] = 0
        grams = batch.cached(GramsOf(self.basis))
        return _Sums(loss.sum(axis=1), z.totals(score), grams.flattened(curvature))
