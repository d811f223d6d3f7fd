"""Intervals for one variable's segments, and the test that they share one effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sfx_duck.arrays import Array, ratio
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity

_SMALLEST_TAIL = 1e-300


class Evidence(NamedTuple):
    """How far a variable's segments differ, on a scale that is about standard normal."""

    statistic: float
    in_draws: Array  # (draws,): the same of each draw's deviations, which differ by noise alone


@dataclass(frozen=True)
class SegmentEstimates:
    """One variable's segments in one population."""

    effect: Quantity  # (draws + 1, segments)
    baseline: Quantity
    degrees: Array  # (segments,): of freedom; NaN for one that is too thin
    inference: Inference  # without degrees of freedom, since each segment has its own

    @classmethod
    def of(
        cls, effect: Quantity, baseline: Quantity, degrees: Array, design: Inference
    ) -> SegmentEstimates:
        """No segment has more degrees of freedom than the design, or than there are draws."""
        most = design.degrees_of_freedom or len(effect.values[design.used_draws])
        inference = replace(design, degrees_of_freedom=None, bias_correct=False)
        return cls(effect, baseline, np.minimum(degrees, most), inference)

    def columns(self, with_relative: bool) -> dict[str, Array]:
        """estimate +- k * se. k is the 1 - alpha quantile of the largest z over the segments,
        widened for each to the quantile of Student's t with the same tail.

        `with_relative` adds the effect over the baseline, for an effect that is a difference.
        """
        effects = self.inference.summarise(self.effect)
        is_sound = ~np.isnan(self.degrees)
        normal_critical = self.inference.uniform_critical(effects.z[:, is_sound])
        critical = -special.stdtrit(self.degrees, special.ndtr(-normal_critical))
        se = np.where(is_sound, effects.se, np.nan)
        columns = {
            "estimate": effects.raw,
            "se": se,
            "lower": effects.raw - critical * se,
            "upper": effects.raw + critical * se,
            "baseline": self.baseline.values[0],
        }
        if with_relative:
            columns |= self._relative_columns(se, critical)
        return columns

    def _relative_columns(self, effect_se: Array, critical: Array) -> dict[str, Array]:
        """Fieller's interval: all r for which effect - r * baseline is within k errors of zero.

        It has two ends exactly where the baseline is more than k errors from zero.
        """
        by_squares = replace(self.inference, is_survey=True)
        both = _sum_of(self.effect, self.baseline)
        effects, baselines, sums = map(by_squares.summarise, (self.effect, self.baseline, both))
        covariance = (sums.se**2 - effects.se**2 - baselines.se**2) / 2
        correlation = np.nan_to_num(ratio(covariance, effects.se * baselines.se))

        effect_reach, baseline_reach = critical * effect_se, critical * baselines.se
        baseline = np.where(baselines.raw > baseline_reach, baselines.raw, np.nan)
        # The ends solve a r^2 - 2 b r + c = 0.
        a = baseline**2 - baseline_reach**2
        b = effects.raw * baseline - correlation * effect_reach * baseline_reach
        c = effects.raw**2 - effect_reach**2
        root = np.sqrt(np.maximum(b * b - a * c, 0))
        return {
            "relative": effects.raw / baseline,
            "relative_lower": (b - root) / a,
            "relative_upper": (b + root) / a,
        }

    def evidence(self) -> Evidence | None:
        """None unless two segments that are not thin could differ.

        Each segment's gap from their precision-weighted mean is divided by its error, and taken
        from Student's t (at Welch's degrees of freedom) to the normal scale. The sum of squares of
        those has a law that depends on the variable. Wilson and Hilferty's cube root, with that
        sum's mean and variance in the draws, puts all variables on one scale.
        """
        sound = np.flatnonzero(~np.isnan(self.degrees))
        if len(sound) < 2:
            return None
        variances = self.inference.summarise(self.effect).se[sound] ** 2
        precisions = 1 / variances if variances.all() else np.ones(len(sound))
        shares = precisions / precisions.sum()
        gaps = self.inference.summarise(_gaps(self.effect, sound, shares))
        drawn = np.nansum(gaps.z**2, axis=1)
        if not drawn.any():  # the model makes them equal
            return None

        parts = (np.eye(len(sound)) - shares) ** 2 * variances  # of each gap's variance
        degrees = ratio(parts.sum(axis=1) ** 2, parts**2 @ (1 / self.degrees[sound]))
        tails = np.maximum(special.stdtr(degrees, -gaps.statistics), _SMALLEST_TAIL)
        observed = np.nansum(special.ndtri(tails) ** 2)

        root_variance = max(drawn.var() / (3 * drawn.mean()) ** 2, _SMALLEST_TAIL)
        roots = np.cbrt(np.append(observed, drawn) / drawn.mean())
        standardised = (roots - 1 + root_variance) / np.sqrt(root_variance)
        return Evidence(standardised[0], standardised[1:])


def equality_p_values(variables: Sequence[SegmentEstimates]) -> list[float]:
    """For each variable, the share of draws in which some variable has as much evidence."""
    all_evidence = [variable.evidence() for variable in variables]
    in_draws = [evidence.in_draws for evidence in all_evidence if evidence is not None]
    if not in_draws:
        return [np.nan] * len(variables)
    statistics = [np.nan if evidence is None else evidence.statistic for evidence in all_evidence]
    inference = variables[0].inference
    return inference.joint_p_values(np.column_stack(in_draws), np.array(statistics)).tolist()


def _sum_of(first: Quantity, second: Quantity) -> Quantity:
    implicates = None
    if first.implicates is not None and second.implicates is not None:
        implicates = first.implicates + second.implicates
    return Quantity("sum", first.values + second.values, {}, implicates=implicates)


def _gaps(effect: Quantity, segments: Array, shares: Array) -> Quantity:
    """These segments' effects, less their mean under `shares`."""

    def less_mean(all_values: Array) -> Array:
        values = all_values[..., segments]
        # A draw that leaves a segment empty still has gaps for the others.
        filled = np.where(np.isnan(values), values[..., :1, :], values)
        return values - (filled @ shares)[..., None]

    implicates = None if effect.implicates is None else less_mean(effect.implicates)
    size = np.nanmax(np.abs(effect.values[:, segments]))
    return Quantity("gap", less_mean(effect.values), {}, size, implicates=implicates)
