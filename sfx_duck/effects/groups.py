"""The least and the most affected: the interface to their thresholds and sums in every draw.

In draw b the least affected have effect_b <= Q_b(u). The most affected are their mirror image:
effect_b >= -Q_b(u) of the negated effects. Effects within 1e-12 of the largest absolute effect
tie with a threshold, and ties are included. Wherever two sides appear, the least come first.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.cut import SIDES, Cut
from sfx_duck.effects.features import Features
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.gaps import GapScreen
from sfx_duck.effects.quantiles import TIE_TOLERANCE
from sfx_duck.effects.slopes import Slopes
from sfx_duck.errors import ModelError, listing
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.sample import Sample

# A note says so if ties make a group's share exceed `u` both by this factor and by this much.
_OVERSIZE_FACTOR = 1.25
_OVERSIZE_SHARE = 0.01


@dataclass(frozen=True)
class GroupSizes:
    """One population's two estimated groups."""

    columns: dict[str, float]  # of the table `populations`: real shares and thresholds
    notes: Notes


class Groups(ABC):
    """The two groups of each population whose effects vary. A `dict` is keyed by its index."""

    def __init__(self, fitted: FittedSample, u: float, extremes: Mapping[int, Array]) -> None:
        """`extremes` has the smallest and the largest effect of each population."""
        self.fitted = fitted
        self.u = u
        self.tolerances: dict[int, float] = {}  # within which effects tie
        constant = []
        for index, ends in extremes.items():
            smallest, largest = ends
            tolerance = TIE_TOLERANCE * np.abs(ends).max()
            if largest - smallest <= tolerance:
                constant.append(index)
            else:
                self.tolerances[index] = tolerance
        if not self.tolerances:
            raise _nobody_to_classify(fitted.sample.var, extremes)
        self.notes: Notes = ()
        if constant:
            labels = listing(map(fitted.label, constant))
            self.notes = (
                Note(f"All effects are equal in {labels}, so nobody is classified there."),
            )

    @property
    def indices(self) -> list[int]:
        """Of the populations that have groups."""
        return list(self.tolerances)

    @abstractmethod
    def cuts(self) -> dict[int, Cut]:
        """The thresholds in every draw. They are found once, here or by the first `sums`."""

    @abstractmethod
    def sums(self, sample: Sample, features: Mapping[int, Features]) -> dict[int, Array]:
        """sum_i w_bi * 1{i is in the group in draw b} * feature_i, as (2, draws + 1, features).

        `sample` has the fitted rows, with the features' variables among its columns.
        """

    @abstractmethod
    def sums_and_slopes(
        self, sample: Sample, features: Features, names: Sequence[str]
    ) -> tuple[dict[int, Array], dict[int, Slopes]]:
        """The `sums`, and the slope of the effect on each named variable of `features`.

        The slopes are those of the whole populations. Asking for both at once can save a pass.
        """

    @abstractmethod
    def screen(self, index: int) -> GapScreen:
        """What spares a confidence set from evaluating every unit in every draw."""

    def sizes(self, index: int, group_weights: Array) -> GroupSizes:
        """From the two groups' total weights. The notes say where ties make them unlike `u`."""
        fitted, cut = self.fitted, self.cuts()[index]
        shares = group_weights / (fitted.totals.population_weight[index] * fitted.effects.taus)
        thresholds = cut.thresholds[0]
        where = f" in {fitted.label(index)!r}" if len(fitted.populations) > 1 else ""

        columns = {}
        notes = []
        for side, share, threshold in zip(SIDES, shares, thresholds, strict=True):
            columns[f"{side}_share"] = float(share)
            columns[f"{side}_threshold"] = float(threshold)
            if share > max(_OVERSIZE_FACTOR * self.u, self.u + _OVERSIZE_SHARE):
                notes.append(
                    Note(
                        f"The {side} affected{where} are {share:.1%} of the population, not "
                        f"{100 * self.u:g}%: effects tie at the threshold, and ties are included."
                    )
                )
        least_threshold, most_threshold = thresholds
        if most_threshold - least_threshold <= 2 * cut.tolerance:
            notes.append(
                warning(
                    f"The two groups overlap{where}: rows with the effect "
                    f"{least_threshold:.4g} are in both. Choose a smaller u."
                )
            )
        return GroupSizes(columns, tuple(notes))


def _nobody_to_classify(var: str, extremes: Mapping[int, Array]) -> ModelError:
    if len(extremes) > 1:
        within = " within each population"
    else:
        ((effect, _),) = extremes.values()
        within = f", {effect:.4g}"
    return ModelError(
        f"The effect of {var!r} is the same for everyone{within}, so there is nobody to "
        f"classify. Let it vary: interact it with other columns, as in 'y ~ {var} * "
        "(a + b)', or use a nonlinear method such as 'logit'."
    )
