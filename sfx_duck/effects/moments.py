"""The mean and the variance of a population's effects, and what each draw does to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.quantiles import SLACK
from sfx_duck.effects.units import flatten, regroup
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Pick, Rows

if TYPE_CHECKING:
    from sfx_duck.effects.fitted import Study


@dataclass(frozen=True)
class Moments:
    """Each is (draws + 1,), under the draw's weights, and NaN where it has none.

    A unit's change is its effect under the draw's coefficients, minus its fitted effect.
    """

    mean: Array  # of the draw's effects
    variance: Array  # V_b, of the fitted effects
    covariance: Array  # C_b, of the fitted effects with their changes
    noise: Array  # N_b, the variance of the changes

    @classmethod
    def of(cls, centre: float, means: Array) -> Moments:
        """From the means of e, e^2, c, c * e and c^2: e is fitted minus centre, c the change."""
        fitted, squared, change, crossed, change_squared = means
        variance, noise = squared - fitted**2, change_squared - change**2
        # What is left of a constant is rounding error.
        variance[np.abs(variance) <= (SLACK * centre) ** 2 + SLACK * squared] = 0
        noise[np.abs(noise) <= (SLACK * centre) ** 2 + 1e-10 * change_squared] = 0
        return cls(centre + fitted + change, variance, crossed - fitted * change, noise)


def exact_moments(
    study: Study, rows: Rows, parts: Mapping[int, list[tuple[Pick, slice]]]
) -> dict[int, Moments]:
    units = study.units

    def sums(batch: Batch, job: tuple[tuple[Pick, slice], float]) -> Array:
        part, centre = job
        fitted = batch.cached(part[0]).cached(units.effects)
        values, weights = units.picked(batch, part)
        away, change = fitted - centre, values - fitted
        powers, moved = np.stack([np.ones(len(away)), away, away * away]), weights * change
        squares = np.einsum("ij,ij->i", moved, change)
        return np.column_stack([weights @ powers.T, moved @ powers[:2].T, squares])

    jobs = {at: [(part, study.centre(at)) for part in own] for at, own in parts.items()}
    totals = regroup(jobs, rows.scan(sums, flatten(jobs)))
    return {
        at: Moments.of(study.centre(at), ratio(own.T[1:], own.T[0])) for at, own in totals.items()
    }
