"""Standard errors, critical values and p-values from draws, under each kind of design."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.resampling.draws import Draws, frozen_stream
from sfx_duck.sample.resampling.replicates import replicate_scales
from sfx_duck.uncertainty.quantity import Quantity

_NORMAL_IQR = 1.3489795003921634
_NUMERICALLY_ZERO = 1e-12
GAUSSIAN_DRAWS = 2000
# What is measured on the replicates themselves. The rest needs their combinations, as all
# but smooth quantities do under a jackknife.
_BY_FORMULA = {
    "sdr": ("smooth", "curves"),
    "fay": ("smooth", "curves"),
    "brr": ("smooth", "curves", "groups"),
}


@dataclass(frozen=True)
class Estimates:
    """Quantities run along the last axis."""

    raw: Array
    centre: Array
    se: Array
    z: Array  # (draws, quantities); NaN where a draw has no value
    varies: Array  # the spread is not zero by its first measure
    imputed: Array  # the share of the variance that is due to imputation, or NaN

    @property
    def statistics(self) -> Array:
        """|centre| / se, or NaN for a constant."""
        return np.abs(self.centre) / np.where(self.se > 0, self.se, np.nan)


@dataclass(frozen=True)
class Inference:
    alpha: float
    seed: int
    bias_correct: bool
    is_survey: bool  # spread is then a root mean square, and not an interquartile range
    degrees_of_freedom: int | None
    used: slice  # the draws that it reads
    # For replicates that are no bootstrap: the publisher's scales, and Gaussian multipliers.
    scales: Array | None = None
    mixing: Array | None = None
    _variants: dict[str, Inference] = field(default_factory=dict)

    @classmethod
    def for_design(cls, options: FitOptions, draws: Draws, freedom: int | None) -> Inference:
        count = draws.refitted.count
        scales = replicate_scales(options, count)
        if scales is None:
            is_survey = freedom is not None
            return cls(
                options.alpha,
                options.seed,
                options.bias_correct,
                is_survey,
                freedom,
                draws.full_variance,
            )
        # RandomState's stream is frozen across numpy releases; Generator's is not.
        normal = np.random.RandomState(divmod(options.seed, 2**32)).standard_normal
        mixing = normal((max(GAUSSIAN_DRAWS, options.draws), count)) * np.sqrt(scales)
        combined = cls(options.alpha, options.seed, False, True, freedom, draws.full_variance)
        published = replace(combined, used=slice(-count, None), scales=scales, mixing=mixing)
        variants = dict.fromkeys(_BY_FORMULA.get(options.replicate_type, ["smooth"]), published)
        return replace(combined, _variants=variants)

    def of(self, what: str) -> Inference:
        """For "smooth" quantities, for "curves" or for "groups"."""
        return self._variants.get(what, self)

    def summarise(self, quantity: Quantity) -> Estimates:
        """Of (draws + 1, quantities) values, with deviations d_b = value_b - value_0:

        centre = value_0 - mean(d_b) under bias correction, else value_0; se = `spread`, or the
        standard deviation of d_b where that is zero; z_b = |d_b| / se. An se that is below
        1e-12 of the quantity's size is rounding error: it is constant, with se = z = 0.

        M implicates are pooled by Rubin's rules: the mean centre, with the mean se^2 plus
        (1 + 1/M) times the variance between them. Draw b is implicate b modulo M's, plus a
        Gaussian combination of their deviations from the mean.
        """
        if quantity.implicates is None:
            return self._alone(quantity.values, quantity.size)[0]
        each, drawn = zip(
            *(self._alone(v, quantity.size) for v in quantity.implicates), strict=True
        )
        raw, count, draws = quantity.values[0], len(each), np.arange(len(drawn[0]))
        apart = quantity.implicates[:, 0] - raw
        between = np.sqrt((1 + 1 / count) * np.sum(apart**2, axis=0) / (count - 1))
        between = _above_rounding(between, np.abs(raw) if quantity.size is None else quantity.size)
        se = np.sqrt(np.mean([own.se**2 for own in each], axis=0) + between**2)
        deviations = np.array(drawn)[draws % count, draws]
        deviations += between_implicates(count, len(draws), self.seed) @ apart
        centre = raw + np.mean([own.centre - own.raw for own in each], axis=0)
        varies = np.any([own.varies for own in each], axis=0)
        scale = np.where(se > 0, se, np.inf)
        imputed = np.where(se > 0, between / scale, np.nan) ** 2
        return Estimates(raw, centre, se, np.abs(deviations) / scale, varies, imputed)

    def _alone(self, values: Array, size: Array | float | None) -> tuple[Estimates, Array]:
        raw, deviations = values[0], values[self.used] - values[0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a quantity may have no draws
            size = np.nanmax(np.abs(values), axis=0) if size is None else size
            spread = self.spread(deviations, size)
            fallback = np.nanstd(deviations, axis=0, ddof=1)
            bias = np.nanmean(deviations, axis=0)
        se = np.where(spread > 0, spread, _above_rounding(fallback, size))
        centre = raw - np.where(se > 0, bias, 0) if self.bias_correct else raw
        drawn = self.as_draws(deviations)
        z = np.abs(drawn) / np.where(se > 0, se, np.inf)
        return Estimates(raw, centre, se, z, spread > 0, np.full(len(raw), np.nan)), drawn

    def spread(self, deviations: Array, size: Array | float) -> Array:
        """Down the columns: the interquartile range over 1.349, a normal law's, as in the paper.

        Under a survey design it is the root mean square or, for replicates, the publisher's
        sqrt(sum_r scale_r * d_r^2).
        """
        if self.is_survey:
            squares = deviations**2
            squares = squares if self.scales is None else (squares.T * self.scales).T * len(squares)
            present = np.count_nonzero(~np.isnan(deviations), axis=0)
            spread = np.sqrt(np.nansum(squares, axis=0) / present)
        else:
            low, high = draw_quantiles(deviations, (0.25, 0.75))
            spread = (high - low) / _NORMAL_IQR
        return _above_rounding(spread, size)

    def as_draws(self, deviations: Array) -> Array:
        return deviations if self.mixing is None else self.mixing @ np.nan_to_num(deviations)

    @property
    def pointwise(self) -> float:
        return self._widened(float(special.ndtri(1 - self.alpha / 2)))

    @property
    def tail(self) -> float:
        """The share of draws beyond each end of an interval: alpha / 2, less for few clusters."""
        return float(special.ndtr(-self.pointwise))

    def critical(self, z: Array) -> float:
        """The 1 - alpha quantile of max_k z_bk over (draws, k), or 0 if k is 0.

        With few clusters it is widened to the quantile of Student's t that has the same normal
        tail probability.
        """
        largest = _largest(z)
        return self._widened(float(np.quantile(largest, 1 - self.alpha))) if len(largest) else 0.0

    def _widened(self, critical: float) -> float:
        if self.degrees_of_freedom is None or critical > 30:
            return critical
        return float(-special.stdtrit(self.degrees_of_freedom, special.ndtr(-critical)))

    def p_values(self, z: Array, statistics: Array) -> Array:
        """(1 + draws with max_k z_bk >= statistic) / (draws + 1), for each statistic.

        `z` is (draws, k): the family of tests that the p-values allow for. With few clusters
        a statistic is first taken from Student's t to the normal scale.
        """
        largest = np.sort(_largest(z))
        if self.degrees_of_freedom is not None:
            statistics = -special.ndtri(special.stdtr(self.degrees_of_freedom, -statistics))
        # Discrete effects put draws exactly on the statistic; rounding must not decide those.
        beyond = len(largest) - largest.searchsorted(statistics * (1 - 1e-9))
        return np.where(np.isnan(statistics), np.nan, (1 + beyond) / (len(largest) + 1))

    def upper_tail(self, draws: Array, statistic: float) -> float:
        """(1 + draws at or above the statistic) / (draws + 1), allowing for few clusters."""
        p = (1 + np.sum(draws >= statistic)) / (len(draws) + 1)
        if self.degrees_of_freedom is None:
            return float(p)
        return float(2 * special.stdtr(self.degrees_of_freedom, special.ndtri(p / 2)))

    def one_sided(self, statistics: Array) -> Array:
        """The chance of a larger statistic, by the normal law or Student's t."""
        if self.degrees_of_freedom is None:
            return special.ndtr(-statistics)
        return special.stdtr(self.degrees_of_freedom, -statistics)

    def own_p_values(self, estimates: Estimates) -> Array:
        """Two-sided, for each quantity alone."""
        tested = estimates.statistics
        return np.concatenate(
            [self.p_values(estimates.z[:, [at]], tested[[at]]) for at in range(len(tested))]
        )

    def bands(self, curve: Estimates) -> dict[str, Array]:
        """centre +- k * se. Pointwise, k is the normal quantile; uniformly, it is `critical`."""
        near, wide = self.pointwise * curve.se, self.critical(curve.z) * curve.se
        return {
            "estimate": curve.centre,
            "pointwise_lower": curve.centre - near,
            "pointwise_upper": curve.centre + near,
            "uniform_lower": curve.centre - wide,
            "uniform_upper": curve.centre + wide,
        }


def between_implicates(count: int, draws: int, seed: int) -> Array:
    """(draws, implicates): on deviations from their mean, these give (1 + 1/M) of the variance."""
    normal = frozen_stream(seed, "implicates").standard_normal((draws, count))
    return normal * np.sqrt((1 + 1 / count) / (count - 1))


def _largest(z: Array) -> Array:
    largest = np.fmax.reduce(z, axis=1, initial=-np.inf)
    return largest[largest > -np.inf]


def _above_rounding(spread: Array, size: Array | float) -> Array:
    return np.where(spread <= _NUMERICALLY_ZERO * size, 0.0, spread)


def draw_quantiles(draws: Array, shares: tuple[float, ...]) -> list[Array]:
    """As `np.nanquantile` down the columns, which loops in Python."""
    ranked = np.array(draws.T, order="C")
    ranked.sort(axis=1)
    last = np.full(len(ranked), ranked.shape[1] - 1)
    if np.isnan(ranked[:, -1]).any():
        last = np.maximum(last - np.isnan(ranked).sum(axis=1), 0)
    rows, found = np.arange(len(ranked)), []
    for share in shares:
        below = np.floor(last * share).astype(int)
        low, high = ranked[rows, below], ranked[rows, np.minimum(below + 1, last)]
        found.append(low + (high - low) * (last * share - below))
    return found
