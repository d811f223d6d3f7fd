"""Newton steps for a design with a large factor, at the cost of its other columns.

No row has two levels of one factor, so their block D of the Hessian is diagonal. With

    H = [[D, B'], [B, A]]  and the score [s, t],

the other columns' step solves (A - B inverse(D) B') v = t - B inverse(D) s, and the levels' step is
inverse(D) (s - B' v). This is block elimination, by the Schur complement of D.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array

_FEWEST_LEVELS = 40
# Whether a Hessian is singular depends a little on the order of its columns, so a problem is solved
# here only if it is far from that: if its complement, scaled, has no eigenvalue as small as this.
_CLEAR_EIGENVALUE = 1e-9


class Eliminated(NamedTuple):
    """What elimination made of k problems. The other fields are of use where `is_solved`."""

    is_solved: Array  # (k,)
    steps: Array  # (k, columns)
    is_empty: Array  # (k, columns): a level without weight, whose step is 0


def eliminate_levels(hessians: Array, scores: Array) -> Eliminated:
    """Solve those (k, columns, columns) Hessians that are mostly diagonal and clearly regular."""
    is_solved = np.zeros(len(scores), bool)
    steps, is_empty = np.zeros_like(scores), np.zeros(scores.shape, bool)
    is_level = _unlinked_columns(hessians)
    levels, others = np.flatnonzero(is_level), np.flatnonzero(~is_level)
    if len(levels) < max(_FEWEST_LEVELS, len(others)) or not len(others):
        return Eliminated(is_solved, steps, is_empty)

    diagonal = np.einsum("kii->ki", hessians)
    border = hessians[:, others[:, None], levels]
    is_empty[:, levels] = (diagonal[:, levels] == 0) & ~border.any(axis=1)
    inverse = np.divide(1, diagonal, out=np.zeros_like(scores), where=diagonal > 0)[:, levels]
    scaled_border = border * inverse[:, None]
    complement = hessians[:, others[:, None], others] - scaled_border @ border.mT
    remaining_scores = scores[:, others] - np.einsum("kij,kj->ki", scaled_border, scores[:, levels])

    is_solved = ((diagonal > 0) | is_empty).all(axis=1) & np.isfinite(complement).all(axis=(1, 2))
    lengths = np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, others]
    scaled = complement / lengths[:, :, None] / lengths[:, None, :]
    is_solved[is_solved] = np.linalg.eigvalsh(scaled[is_solved])[:, 0] > _CLEAR_EIGENVALUE

    scaled_scores = (remaining_scores / lengths)[is_solved, :, None]
    other_steps = np.zeros_like(lengths)
    other_steps[is_solved] = np.linalg.solve(scaled[is_solved], scaled_scores)[..., 0]
    other_steps /= lengths
    steps[:, others] = other_steps
    steps[:, levels] = inverse * (scores[:, levels] - np.einsum("kij,ki->kj", border, other_steps))
    return Eliminated(is_solved, steps, is_empty)


def _unlinked_columns(hessians: Array) -> Array:
    """A mask of columns whose block is diagonal in every Hessian. The sparsest are taken first."""
    is_chosen = np.zeros(hessians.shape[1], bool)
    if len(is_chosen) <= _FEWEST_LEVELS:
        return is_chosen
    is_linked = (hessians != 0).any(axis=0)
    is_ruled_out = np.zeros_like(is_chosen)
    for column in np.argsort(is_linked.sum(axis=1), kind="stable"):
        if not is_ruled_out[column]:
            is_chosen[column] = True
            is_ruled_out |= is_linked[column]
    return is_chosen
