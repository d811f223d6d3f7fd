"""The jackknife that leaves out one primary sampling unit (PSU) at a time, from sums by PSU.

Without strata, replicate g drops PSU g. With strata, the other PSUs of its stratum also grow to
make up for it, as in the JKn of R's survey. The variance is sum_g (m - 1) / m * d_g^2, where d_g is
replicate g's deviation from the estimate and m counts the PSUs of its stratum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.sample.resampling.psus import Resampling


@dataclass(frozen=True)
class Jackknife:
    """The design of the replicates. Each array but `stratum_starts` is (psus,)."""

    scales: Array  # of the squared deviations in the variance
    # Under strata only:
    stratum_starts: Array | None = None  # (strata,): each one's first PSU
    strata: Array | None = None  # each PSU's stratum
    growth: Array | None = None  # the share by which the rest of its stratum grows in its absence

    @classmethod
    def for_design(cls, resampling: Resampling) -> Jackknife:
        plan = resampling.plan
        if plan is None:
            return cls(np.full(resampling.psus, 1 - 1 / resampling.psus))
        strata = plan.stratum_of_psu
        psus_in_stratum = plan.psus[strata]
        is_lonely = psus_in_stratum == 1
        # A lonely PSU adds no variance if it was certain, and else its own about the grand mean.
        lonely_scale = 0.0 if plan.is_certain else 1.0
        scales = np.where(is_lonely, lonely_scale, 1 - 1 / psus_in_stratum)
        other_members = plan.stratum_members[strata] - plan.members
        growth = plan.members / np.where(is_lonely, np.inf, other_members)
        return cls(scales, plan.first_psus, strata, growth)

    def changes(self, by_psu: Array) -> Array:
        """What each replicate adds to the totals of (..., psus) sums, as (..., psus)."""
        if self.stratum_starts is None:
            return -by_psu
        stratum_totals = np.add.reduceat(by_psu, self.stratum_starts, axis=-1)[..., self.strata]
        return self.growth * (stratum_totals - by_psu) - by_psu

    def totals(self, by_psu: Array) -> Array:
        """The totals of (..., psus) sums in each replicate, as (..., psus)."""
        return by_psu.sum(axis=-1, keepdims=True) + self.changes(by_psu)

    def covariance(self, deviations: Array) -> Array:
        """(k, k), from the (k, psus) deviations of the replicates."""
        return (deviations * self.scales) @ deviations.T

    def variance_shares(self, deviations: Array) -> Array:
        """Each PSU's share of the variance, from (psus,) deviations that are not all zero."""
        terms = self.scales * deviations**2
        return terms / terms.sum()

    def degrees_of_freedom(self, deviations: Array) -> float:
        """Satterthwaite's 2 * V^2 / Var(V), for the variance V of (psus,) deviations.

        Var(V) is taken from the spread of V's terms. Normal deviations give about one degree for
        each PSU, and a PSU that carries all of V leaves two.
        """
        counts = self.scales > 0
        shares = self.variance_shares(deviations)[counts]
        # The m terms of a stratum are worth m - 1 independent ones, hence the division.
        spread = np.sum((shares - shares.mean()) ** 2 / self.scales[counts])
        return float(2 / max(spread, 2 / len(shares)))
