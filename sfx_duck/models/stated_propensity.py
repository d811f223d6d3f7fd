"""Does a propensity that the user states agree with who has which value of `var`?

Rows are put in *bands* by their stated chance. In a *group* of bands, let e be the mean stated
chance and p the share at the high value, both under the sampling weights. The group contradicts
the propensity if the binomial deviance

    z^2 = 2 n [p log(p / e) + (1 - p) log((1 - p) / (1 - e))]

is large, and the odds of p and e differ enough to matter. The deviance, unlike a normal
approximation, holds for rare treatments. The whole sample is tested first. Then come each band, and
the bands below and above each edge, with Bonferroni's correction.

n is the number of independent rows that would be as precise. It is the lesser of two estimates:

- p (1 - p) over the variance of p - e between PSUs (what draws resample);
- Kish's effective number of rows over the whole sample's design effect or, if no PSU has both
  values, that of PSUs. This one holds where a group has too few treated PSUs to show a variance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.resampling.halves import WithPsus, psu_count
from sfx_duck.sample.sample import Sample

# Evenly spaced in log odds, from 2% to 98%. They avoid round chances, which rounding would split.
_BAND_EDGES = special.expit(np.arange(-3.875, 4, 0.25))
# The chance of a false warning, for the whole sample and again for all other groups together.
_TEST_LEVEL = 0.001
# A smaller ratio of odds, as between 50% and 52%, hardly changes a score.
_NEGLIGIBLE_ODDS_RATIO = 1.1
_SMALLEST_CHANCE = 1e-9


class Assigned(NamedTuple):
    """The rows of a batch that have one of the two compared values."""

    rows: Batch
    is_high: Array  # (rows,)
    chance: Array  # (rows,): as stated


class _BandSums(NamedTuple):
    """Sums in each band. A row's *gap* is whether it is high, minus its stated chance."""

    by_psu: Array  # (3, bands, PSUs): weighted, of 1, of being high, and of the gap
    by_squared_weight: Array  # (3, bands): of 1, of the gap, and of its square
    extremes: Maximum  # (2, bands): minus the lowest stated chance, and the highest


class _Group(NamedTuple):
    lowest: float  # of its stated chances
    highest: float
    stated: float  # e
    observed: float  # p
    p_value: float

    def contradicts(self, level: float) -> bool:
        log_odds = special.logit(_inside_0_and_1(np.array([self.stated, self.observed])))
        matters = np.ptp(log_odds) > np.log(_NEGLIGIBLE_ODDS_RATIO)
        return bool(matters and self.p_value < level)


def check_stated_propensity(sample: Sample, assigned_in: Callable[[Batch], Assigned]) -> Notes:
    """A warning with the figures if the data contradict the stated chances. It takes one pass."""
    psus, with_psus = psu_count(sample), WithPsus(sample.replicates)

    def band_sums(batch: Batch) -> _BandSums:
        if PSU not in batch.columns:
            batch = with_psus(batch)
        return _band_sums(assigned_in(batch), psus)

    sums: _BandSums = sample.rows.sum(band_sums)
    bands = np.flatnonzero(sums.by_squared_weight[0])
    design_effect = _design_effect(sums)
    whole = _test_group(sums, bands, design_effect)
    if whole.contradicts(_TEST_LEVEL):
        return _contradiction(sample.var, whole, "the compared rows")

    groups = [_test_group(sums, part, design_effect) for part in _parts_of(bands)]
    contradicting = [group for group in groups if group.contradicts(_TEST_LEVEL / len(groups))]
    if not contradicting:
        return ()
    worst = min(contradicting, key=lambda group: group.p_value)
    values = " to ".join(dict.fromkeys([f"{worst.lowest:.3g}", f"{worst.highest:.3g}"]))
    return _contradiction(sample.var, worst, f"the rows where it is {values}")


def _band_sums(assigned: Assigned, psus: int) -> _BandSums:
    rows, is_high, chance = assigned
    band_count = len(_BAND_EDGES) + 1
    bands = _BAND_EDGES.searchsorted(chance)
    gap = is_high - chance

    cells = bands * psus + rows.columns[PSU]
    by_psu = []
    for values in (1.0, is_high, gap):
        by_psu.append(np.bincount(cells, rows.weight * values, band_count * psus))
    # An aggregated row stands for `count` rows that share its weight.
    squared_weight = rows.weight**2 / rows.count
    by_squared_weight = []
    for values in (1.0, gap, gap**2):
        by_squared_weight.append(np.bincount(bands, squared_weight * values, band_count))
    extremes = np.full((2, band_count), -np.inf)
    np.maximum.at(extremes[0], bands, -chance)
    np.maximum.at(extremes[1], bands, chance)
    return _BandSums(
        np.array(by_psu, float).reshape(3, band_count, psus),
        np.array(by_squared_weight, float),
        Maximum(extremes),
    )


def _parts_of(bands: Array) -> list[Array]:
    """Each band, and the bands below and above each edge between two."""
    parts = set()
    for edge in range(1, len(bands)):
        parts.update([(0, edge), (edge, len(bands)), (edge, edge + 1)])
    return [bands[start:stop] for start, stop in sorted(parts)]


def _design_effect(sums: _BandSums) -> float | None:
    """The variance of the total gap between PSUs over that between rows, and at least 1.

    It is None if PSUs were assigned whole.
    """
    weight, high, gap = sums.by_psu.sum(axis=1)
    if np.all((high == 0) | (high == weight)):
        return None
    mean_gap = gap.sum() / weight.sum()
    between_psus = np.sum((gap - mean_gap * weight) ** 2)
    between_rows = np.array([mean_gap**2, -2 * mean_gap, 1]) @ sums.by_squared_weight.sum(axis=1)
    if between_rows <= 0:  # the stated chances are the values themselves
        return 1.0
    return max(1.0, float(between_psus / between_rows))


def _test_group(sums: _BandSums, bands: Array, design_effect: float | None) -> _Group:
    weight, high, gap = sums.by_psu[:, bands].sum(axis=1)  # each (PSUs,)
    total = weight.sum()
    observed, mean_gap = high.sum() / total, gap.sum() / total
    stated = float(np.clip(observed - mean_gap, 0, 1))
    p, e = _inside_0_and_1(np.array([observed, stated]))

    if design_effect is None:
        size = total**2 / np.sum(weight**2)
    else:
        size = total**2 / sums.by_squared_weight[0, bands].sum() / design_effect
    variance = np.sum((gap - mean_gap * weight) ** 2) / total**2
    if 0 < observed < 1 and variance > 0:
        size = min(size, p * (1 - p) / variance)
    deviance = 2 * size * (special.rel_entr(p, e) + special.rel_entr(1 - p, 1 - e))
    degrees_of_freedom = max(1, np.count_nonzero(weight) - 1)
    p_value = 2 * special.stdtr(degrees_of_freedom, -np.sqrt(max(deviance, 0)))

    minus_lowest, highest = sums.extremes.values[:, bands].max(axis=1)
    return _Group(-minus_lowest, highest, stated, observed, p_value)


def _inside_0_and_1(chances: Array) -> Array:
    return np.clip(chances, _SMALLEST_CHANCE, 1 - _SMALLEST_CHANCE)


def _contradiction(var: str, group: _Group, rows: str) -> Notes:
    message = (
        f"The data contradict the stated propensity: {var!r} has its high value in "
        f"{100 * group.observed:.3g}% of {rows}, and not in {100 * group.stated:.3g}%. That is "
        "beyond chance, and can show a pattern where there is none. Correct propensity, or leave "
        "it out to have it estimated. If whole groups were assigned together, give cluster."
    )
    return (warning(message),)
