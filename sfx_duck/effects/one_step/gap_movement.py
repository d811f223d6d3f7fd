"""How far units' gaps to the thresholds move across draws, and what that settles cheaply.

A unit's *gap* is the distance from its effect to a group's threshold. With G_i the gradient of unit
i's effect, step_b draw b's change in the coefficients and move_b its change in the threshold, the
gap's *movement* is

    sqrt(mean_b (G_i @ step_b - move_b)^2).

That is a quadratic form in G_i, so its cost does not grow with the number of draws.

A confidence set needs each gap's standard error, which does take every draw. But the standard
error is at most a known multiple of the movement, which rules most units out. Where very many are
left, we use that their ratio is nearly the same for all. A subsample gives a low and a high value
of it, and only the units on which those two disagree are evaluated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.gaps import Gaps, GapScreen, Screened
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch, CachedAcrossPasses
from sfx_duck.engine.design_matrix import DesignMatrix

# With more units near the thresholds, evaluating those in each draw would cost more than all else.
CROWDED_UNITS = 200_000
# A scaled interquartile range is at most 1.5 root mean squares; the rest allows for curvature.
_MOST_SE_PER_MOVEMENT = 1.75
# The high ratio is this quantile of the subsample's ratios, and the low one its mirror image.
_HIGH_RATIO_LEVEL = 0.8
# The ratios are trusted up to this quantile of the subsample's movements.
_USUAL_MOVEMENT_LEVEL = 0.98


@dataclass(frozen=True, eq=False)
class GapMovement(CachedAcrossPasses):
    """Gives each unit's movement. Use it through `batch.cached`. Its fields are means over b."""

    units: Units
    step_by_step: Array  # (taus, coefficients, coefficients): of step_b step_b'
    move_by_step: Array  # (taus, 2 sides, coefficients): of move_b step_b'
    move_squared: Array  # (2 sides, 1): of move_b^2

    @classmethod
    def of(cls, units: Units, thresholds: Array) -> GapMovement:
        """`thresholds` is (draws + 1, 2 sides)."""
        draws = units.draws.full_variance
        moves = np.nan_to_num(thresholds[draws] - thresholds[0])
        steps = units.effects.steps()[draws].transpose(1, 0, 2)  # (taus, draws, coefficients)
        return cls(
            units,
            step_by_step=steps.transpose(0, 2, 1) @ steps / len(moves),
            move_by_step=moves.T @ steps / len(moves),
            move_squared=np.mean(moves**2, axis=0)[:, None],
        )

    def __call__(self, batch: Batch) -> Array:
        """(2 sides, units)"""
        effects = self.units.effects
        all_gradients = batch.cached(effects.gradient)
        by_tau = []
        for tau, rows in effects.by_tau(batch):
            gradient = DesignMatrix.of(all_gradients[:, rows])
            mean_squares = (-2 * self.move_by_step[tau]) @ gradient
            mean_squares += gradient.quadratic_forms(self.step_by_step[tau])
            mean_squares += self.move_squared
            by_tau.append(np.sqrt(np.abs(mean_squares, out=mean_squares), out=mean_squares))
        return by_tau[0] if len(by_tau) == 1 else np.hstack(by_tau)


@dataclass(frozen=True)
class _Calibration:
    """Each field is (2 sides, 1)."""

    low_ratio: Array  # of a gap's standard error to its movement
    high_ratio: Array
    usual_movement: Array  # up to which the ratios hold


@dataclass(frozen=True)
class MovementScreen(GapScreen):
    """Screens gaps by their movement. `GapScreen` says what each method returns."""

    movement: GapMovement
    calibration: _Calibration | None = None

    @property
    def is_approximate(self) -> bool:
        return self.calibration is not None

    def could_be_within(self, members: Batch, gaps: Array, errors: Array | float) -> Array:
        largest_se = _MOST_SE_PER_MOVEMENT * members.cached(self.movement)
        return np.abs(gaps) <= errors * largest_se

    def settle(self, members: Batch, gaps: Array, critical: Array) -> Screened:
        calibration = self.calibration
        if calibration is None:
            return super().settle(members, gaps, critical)
        movement = members.cached(self.movement)
        is_usual = movement <= calibration.usual_movement
        is_unusual = movement > calibration.usual_movement
        is_inside = is_usual & (gaps <= critical * calibration.low_ratio * movement)
        may_be_inside = is_unusual | (gaps <= critical * calibration.high_ratio * movement)
        is_undecided = self.could_be_within(members, gaps, critical) & may_be_inside & ~is_inside
        return Screened(is_inside, is_undecided)

    def calibrated(
        self, fitted: FittedSample, index: int, gaps: Gaps, critical: Array
    ) -> GapScreen:
        subsample = fitted.unit_subsample(index)
        estimated = gaps.estimated(subsample)
        is_undecided = (estimated > 0) & self.could_be_within(subsample, estimated, critical)
        if is_undecided.mean() * fitted.staged_units(index) <= CROWDED_UNITS:
            return self

        movement = subsample.cached(self.movement)
        se = gaps.standard_errors(subsample, np.ones(estimated.shape, bool))
        levels = [1 - _HIGH_RATIO_LEVEL, _HIGH_RATIO_LEVEL]
        low, high = np.quantile(np.nan_to_num(ratio(se, movement)), levels, axis=1)
        usual = np.quantile(movement, _USUAL_MOVEMENT_LEVEL, axis=1)
        return replace(self, calibration=_Calibration(low[:, None], high[:, None], usual[:, None]))
