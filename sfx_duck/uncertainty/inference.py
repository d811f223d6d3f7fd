"""Standard errors, critical values and p-values from draws, under each kind of design.

A draw's *deviation* is its value minus the sample's, and its z is |deviation| / se. Bands and
joint tests rest on the distribution of the largest z over a family of quantities.

Published replicate weights that are no bootstrap (a jackknife, `sdr`, `brr`, `fay`) move less than
the sample does, and each has a scale that makes up for it. They can be read in two ways. One is the
publisher's formula on the replicates themselves, with Gaussian combinations of their deviations in
place of draws. The other is to read draws whose weights combine the replicates, like those of a
bootstrap. `Inference.for_kind` chooses.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.resampling.replicates import replicate_scales
from sfx_duck.uncertainty.quantity import Estimates, Quantity, zero_if_rounding
from sfx_duck.uncertainty.rubin import pooled_estimates

# Averages, coefficients and slopes; percentiles of effects; and all about the affected groups.
QuantityKind = Literal["smooth", "curves", "groups"]

# By type of replicates, the kinds for which the publisher's formula holds.
_BY_FORMULA: dict[str, tuple[QuantityKind, ...]] = {
    "sdr": ("smooth", "curves"),
    "fay": ("smooth", "curves"),
    "brr": ("smooth", "curves", "groups"),
}
_BY_JACKKNIFE_FORMULA: tuple[QuantityKind, ...] = ("smooth",)
_GAUSSIAN_DRAWS = 2000
_NORMAL_IQR = 1.3489795003921634
_LARGEST_WIDENED = 30  # beyond this, a normal tail probability comes close to underflow
_STATISTIC_ROUNDING = 1e-9


@dataclass(frozen=True)
class Inference:
    """The rules by which one fit's draws become errors, bands and tests."""

    alpha: float
    seed: int
    bias_correct: bool
    is_survey: bool  # a spread is then a root mean square, and not an interquartile range
    degrees_of_freedom: int | None  # of Student's t, where clusters may be few
    used_draws: slice  # the draws that it reads
    # Under the publisher's formula only:
    scales: Array | None = None  # (replicates,)
    gaussian_multipliers: Array | None = None  # (Gaussian draws, replicates)
    _by_kind: dict[QuantityKind, Inference] = field(default_factory=dict)

    @classmethod
    def for_design(
        cls, options: FitOptions, draws: Draws, degrees_of_freedom: int | None
    ) -> Inference:
        bootstrap = cls(
            alpha=options.alpha,
            seed=options.seed,
            bias_correct=options.bias_correct,
            is_survey=degrees_of_freedom is not None,
            degrees_of_freedom=degrees_of_freedom,
            used_draws=draws.full_variance,
        )
        replicate_count = draws.refitted.count
        scales = replicate_scales(options, replicate_count)
        if scales is None:
            return bootstrap

        # RandomState's stream is frozen across numpy releases; Generator's is not.
        stream = np.random.RandomState(divmod(options.seed, 2**32))
        normal = stream.standard_normal((max(_GAUSSIAN_DRAWS, options.draws), replicate_count))
        by_combinations = replace(bootstrap, bias_correct=False, is_survey=True)
        by_formula = replace(
            by_combinations,
            used_draws=slice(-replicate_count, None),  # the replicates are the last draws
            scales=scales,
            gaussian_multipliers=normal * np.sqrt(scales),
        )
        kinds = _BY_FORMULA.get(options.replicate_type, _BY_JACKKNIFE_FORMULA)
        return replace(by_combinations, _by_kind=dict.fromkeys(kinds, by_formula))

    def for_kind(self, kind: QuantityKind) -> Inference:
        """The rules for this kind of quantity. They differ only under replicate weights."""
        return self._by_kind.get(kind, self)

    def by_root_mean_square(self) -> Inference:
        """The same rules, with the spread of a survey: steadier where the draws are normal."""
        return replace(self, is_survey=True)

    def summarise(self, quantity: Quantity) -> Estimates:
        """Estimates and errors of (draws + 1, k) values, with deviations d_b = value_b - value_0.

        centre = value_0 - mean(d_b) under bias correction, else value_0; se = `spread`, or the
        standard deviation of d_b where that is zero; z_b = |d_b| / se. An se that is below
        1e-12 of the quantity's size is rounding error: it is constant, with se = z = 0.
        Implicates are summarised one by one, and pooled by Rubin's rules.
        """
        if quantity.implicates is None:
            estimates, _ = self._summarise_values(quantity.values, quantity.size)
            return estimates
        by_implicate, all_deviations = [], []
        for values in quantity.implicates:
            estimates, deviations = self._summarise_values(values, quantity.size)
            by_implicate.append(estimates)
            all_deviations.append(deviations)
        return pooled_estimates(quantity, by_implicate, np.array(all_deviations), self.seed)

    def _summarise_values(
        self, values: Array, size: Array | float | None
    ) -> tuple[Estimates, Array]:
        """The estimates of one implicate, and the (draws, k) deviations behind their z."""
        raw = values[0]
        deviations = values[self.used_draws] - raw
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a quantity may have no draws
            if size is None:
                size = np.nanmax(np.abs(values), axis=0)
            spread = self.spread(deviations, size)
            standard_deviation = np.nanstd(deviations, axis=0, ddof=1)
            bias = np.nanmean(deviations, axis=0)
        se = np.where(spread > 0, spread, zero_if_rounding(standard_deviation, size))
        centre = raw
        if self.bias_correct:
            centre = raw - np.where(se > 0, bias, 0)
        drawn = self.as_draws(deviations)
        estimates = Estimates(
            raw=raw,
            centre=centre,
            se=se,
            z=np.abs(drawn) / np.where(se > 0, se, np.inf),
            has_spread=spread > 0,
            imputation_share=np.full(len(raw), np.nan),
        )
        return estimates, drawn

    def spread(self, deviations: Array, size: Array | float) -> Array:
        """(k,) from (draws, k): the paper's interquartile range over 1.349, a normal law's.

        Under a survey design it is the root mean square or, for replicates, the publisher's
        sqrt(sum_r scale_r * d_r^2). It is 0 where it is only the rounding error of `size`.
        """
        if self.is_survey:
            squares = deviations**2
            if self.scales is not None:
                # Times their number, so that the mean below is the publisher's sum.
                squares = (squares.T * self.scales).T * len(squares)
            present = np.count_nonzero(~np.isnan(deviations), axis=0)
            spread = np.sqrt(np.nansum(squares, axis=0) / present)
        else:
            lower, upper = _column_quantiles(deviations, (0.25, 0.75))
            spread = (upper - lower) / _NORMAL_IQR
        return zero_if_rounding(spread, size)

    def covariance(self, quantity: Quantity) -> Array:
        """(k, k), of one implicate: the errors of `summarise`, with the draws' correlations."""
        deviations = np.nan_to_num(quantity.values[self.used_draws] - quantity.values[0])
        if self.scales is not None:
            deviations *= np.sqrt(self.scales)[:, None]
        lengths = np.linalg.norm(deviations, axis=0)
        rescaled = deviations * (self.summarise(quantity).se / np.where(lengths > 0, lengths, 1))
        return rescaled.T @ rescaled

    def as_draws(self, deviations: Array) -> Array:
        """Deviations as large as the sample's errors: of replicates, Gaussian combinations."""
        if self.gaussian_multipliers is None:
            return deviations
        return self.gaussian_multipliers @ np.nan_to_num(deviations)

    @property
    def pointwise_critical(self) -> float:
        """The 1 - alpha / 2 quantile of the normal law, or of Student's t."""
        return self._widened(float(special.ndtri(1 - self.alpha / 2)))

    @property
    def tail_share(self) -> float:
        """The share of draws beyond each end of an interval: alpha / 2, less for few clusters."""
        return float(special.ndtr(-self.pointwise_critical))

    def uniform_critical(self, z: Array) -> float:
        """The 1 - alpha quantile of max_k z_bk over (draws, k), or 0 if k is 0."""
        largest = _largest_in_each_draw(z)
        if not len(largest):
            return 0.0
        return self._widened(float(np.quantile(largest, 1 - self.alpha)))

    def _widened(self, critical: float) -> float:
        """For few clusters: the quantile of Student's t with the same normal tail probability."""
        if self.degrees_of_freedom is None or critical > _LARGEST_WIDENED:
            return critical
        return float(-special.stdtrit(self.degrees_of_freedom, special.ndtr(-critical)))

    def bands(self, curve: Estimates) -> dict[str, Array]:
        """Columns of a table: the centre, and its pointwise and uniform bands."""
        pointwise_reach = self.pointwise_critical * curve.se
        uniform_reach = self.uniform_critical(curve.z) * curve.se
        return {
            "estimate": curve.centre,
            "pointwise_lower": curve.centre - pointwise_reach,
            "pointwise_upper": curve.centre + pointwise_reach,
            "uniform_lower": curve.centre - uniform_reach,
            "uniform_upper": curve.centre + uniform_reach,
        }

    def joint_p_values(self, z: Array, statistics: Array) -> Array:
        """(1 + draws with max_k z_bk >= statistic) / (draws + 1), for each statistic.

        `z` is (draws, k): the family of tests that the p-values allow for. With few clusters
        a statistic is first taken from Student's t to the normal scale.
        """
        largest = np.sort(_largest_in_each_draw(z))
        if self.degrees_of_freedom is not None:
            statistics = -special.ndtri(special.stdtr(self.degrees_of_freedom, -statistics))
        # Discrete effects put draws exactly on the statistic; rounding must not decide those.
        beyond = len(largest) - largest.searchsorted(statistics * (1 - _STATISTIC_ROUNDING))
        return np.where(np.isnan(statistics), np.nan, (1 + beyond) / (len(largest) + 1))

    def pointwise_p_values(self, estimates: Estimates) -> Array:
        """(k,): two-sided, for each of the k alone."""
        statistics = estimates.statistics
        p_values = []
        for column in range(len(statistics)):
            p_values.append(self.joint_p_values(estimates.z[:, [column]], statistics[[column]]))
        return np.concatenate(p_values)

    def upper_tail_p_value(self, draws: Array, statistic: float) -> float:
        """(1 + draws at or above the statistic) / (draws + 1), allowing for few clusters."""
        p_value = (1 + np.sum(draws >= statistic)) / (len(draws) + 1)
        if self.degrees_of_freedom is None:
            return float(p_value)
        return float(2 * special.stdtr(self.degrees_of_freedom, special.ndtri(p_value / 2)))

    def one_sided_p_values(self, statistics: Array) -> Array:
        """The chance of a larger statistic, by the normal law or Student's t."""
        if self.degrees_of_freedom is None:
            return special.ndtr(-statistics)
        return special.stdtr(self.degrees_of_freedom, -statistics)


def _largest_in_each_draw(z: Array) -> Array:
    """Of (draws, k), without the draws that have no value."""
    largest = np.fmax.reduce(z, axis=1, initial=-np.inf)
    return largest[largest > -np.inf]


def _column_quantiles(draws: Array, levels: tuple[float, ...]) -> list[Array]:
    """As `np.nanquantile` down the columns of (draws, k), which would loop in Python."""
    ranked = np.array(draws.T, order="C")
    ranked.sort(axis=1)  # NaN goes last
    last = np.full(len(ranked), ranked.shape[1] - 1)
    if np.isnan(ranked[:, -1]).any():
        last = np.maximum(last - np.isnan(ranked).sum(axis=1), 0)
    columns = np.arange(len(ranked))
    quantiles = []
    for level in levels:
        position = last * level
        below = np.floor(position).astype(int)
        low = ranked[columns, below]
        high = ranked[columns, np.minimum(below + 1, last)]
        quantiles.append(low + (high - low) * (position - below))
    return quantiles
