"""The columns of a least-squares regression with one effect for all.

Its *controls* are the dose (`var` as one regressor), the formula's terms without `var`, and the
flexible terms. Two kinds of model add more:

- Under a link, g(eta) and g'(eta), where eta is the fitted predictor with `var` at its mean. A
  constant coefficient on the link's scale gives effects in proportion to g'(eta), so that counts
  as a moderator. The fitted effects themselves would not do: they hold the noise of the very
  interactions under test, which would then be found again in the same outcomes.
- Under staggered adoption, the dose at each time since adoption. Else an effect that grows would be
  put down to the traits of those who adopted first.

Where effects are relative, the regression is of the logarithm of the mean. So log g and its
derivative take the place of g and g', and under a log link they add nothing but the offset. For an
elasticity the dose is log(`var`), and only the rows in which `var` is above zero take part.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import WEIGHT, Batch
from sfx_duck.models.effects import Effects
from sfx_duck.models.flexible.dose import Dose
from sfx_duck.models.flexible.selection import (
    FlexibleTerms,
    baseline_of,
    choose_terms,
    moderators_of,
    most_terms,
)
from sfx_duck.models.flexible.terms import Monomial, Term, TermValues, monomial, splines_of
from sfx_duck.sample.adoption import Adoption
from sfx_duck.sample.sample import Sample

# The names of the columns that are added to each batch.
_OUTCOME, _MEAN, _SLOPE, _SINCE = "net outcome", "fitted mean", "fitted slope", "since adoption"
_LOG_DOSE = "log dose"
_LONGEST_EXPOSURE = 30  # later periods since adoption share one control

OUTCOME: Monomial = ((_OUTCOME, None),)

# A fit's tests share their flexible terms, which are dear to choose. The inner key is the number of
# staged rows: further columns change the pilot only if they keep equal rows from being merged.
_CHOSEN_TERMS: WeakKeyDictionary[FittedSample, dict[int, FlexibleTerms]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class AddedColumns:
    """Adds to a batch what the regression needs. Rows at a third level lose their weight."""

    dose: Dose
    mean_dose: float
    effects: Effects  # with the estimate alone
    adoption: Adoption | None
    logged: str | None = None  # the staged column whose logarithm is the dose

    def __call__(self, batch: Batch) -> Batch:
        if self.logged is not None:
            batch = _with_log_dose(batch, self.logged)
        if self.effects.estimand.uses_baseline:
            mean, slope = self._link_at_mean_dose(batch)
            added = {_OUTCOME: batch.y, _MEAN: mean, _SLOPE: slope}
        else:
            added = {_OUTCOME: batch.y - batch.offset}
        if self.adoption is not None:
            added[_SINCE] = np.minimum(self.adoption.periods_since(batch), _LONGEST_EXPOSURE)
        if self.dose.compared_levels is not None:
            added[WEIGHT] = np.where(self.dose.is_compared(batch), batch.weight, 0.0)
        return Batch(batch.columns | added, batch.layout)

    def _link_at_mean_dose(self, batch: Batch) -> Array:
        """(2, rows): g, or log g for a relative effect, and its derivative."""
        estimand, beta = self.effects.estimand, self.effects.beta[0, 0]
        steps_from_mean = (self.dose.values(batch) - self.mean_dose) / self.dose.step
        move = beta[self.effects.changed] @ batch.change
        eta = beta @ batch.design + batch.offset - steps_from_mean * move
        mean, slope = estimand.link.mean(eta), estimand.link.slope(eta)
        if estimand.is_relative:
            with np.errstate(all="ignore"):
                mean, slope = np.log(mean), slope / mean
        # Away from the observed rows, a link such as the inverse may have no value.
        return np.nan_to_num([mean, slope], posinf=0, neginf=0)


def _with_log_dose(batch: Batch, logged: str) -> Batch:
    is_positive = batch.columns[logged] > 0
    added = {
        _LOG_DOSE: np.log(np.where(is_positive, batch.columns[logged], 1), dtype=float),
        WEIGHT: np.where(is_positive, batch.weight, 0.0),
    }
    return Batch(batch.columns | added, batch.layout)


@dataclass(frozen=True, eq=False)
class Regressors:
    """The terms, by their role."""

    added: AddedColumns
    values: TermValues
    pilot: Batch  # its rows with weight, with the added columns
    plain: list[Term]  # the controls that the formula itself implies
    shapes: list[Term]  # a number's own curve, which between two values is the same for everyone
    flexible: FlexibleTerms
    exposures: list[Term]  # the dose at each time since adoption
    moderators: list[Monomial]  # what the model lets the effect vary with
    curves: list[Term]  # the terms that bend a continuous `var`, and so make its derivative vary

    @property
    def dose(self) -> Monomial:
        return (self.added.dose.part,)

    @property
    def without_dose(self) -> list[Term]:
        return [term for term in self.plain if term != self.dose]

    @property
    def interactions(self) -> list[Monomial]:
        return list(map(self.times_dose, self.moderators))

    @property
    def is_relative(self) -> bool:
        return self.added.effects.estimand.is_relative

    @property
    def outcome_scale(self) -> float:
        """What turns a small change in the regression's effect into one in the average effect."""
        if not self.is_relative:
            return self.values.scales[_OUTCOME]
        if self.pilot.layout.continuous:
            return 1.0
        return 1 + float(np.average(self.added.effects(self.pilot), weights=self.pilot.weight))

    def times_dose(self, moderator: Monomial) -> Monomial:
        return monomial([*self.dose, *moderator])


def lay_out(fitted: FittedSample, sample: Sample, dose: Dose) -> Regressors | None:
    """`sample` has the fitted rows, perhaps with more columns. None if no rows are compared."""
    layout, effects = sample.layout, fitted.effects
    pilot = sample.pilot().single_batch
    assert pilot is not None
    logged = None
    if layout.scale == "elasticity":
        logged, dose = dose.part[0], replace(dose, part=(_LOG_DOSE, None))
        pilot = _with_log_dose(pilot, logged)
    pilot = pilot.take((pilot.weight > 0) & dose.is_compared(pilot))
    if not pilot.size:
        return None
    mean_dose = float(np.average(dose.values(pilot), weights=pilot.weight))
    estimate = Effects(effects.estimand, effects.beta[:1])
    added = AddedColumns(dose, mean_dose, estimate, fitted.adoption, logged)
    pilot = added(pilot)
    values = TermValues.on(pilot, [name for name, rows in sample.totals.missing.items() if rows])

    baseline, moderators = baseline_of(pilot, dose), moderators_of(layout)
    room = most_terms(int(pilot.count.sum() / min(1, sample.pilot_rate)))
    chosen = _CHOSEN_TERMS.setdefault(fitted, {})
    staged_rows = sample.totals.staged_rows
    if staged_rows not in chosen:
        chosen[staged_rows] = choose_terms(pilot, values, baseline, dose.part, fitted.panel, room)
    flexible = chosen[staged_rows]
    plain: list[Term] = [(), (dose.part,), *baseline]
    curves: list[Term] = []
    if effects.estimand.uses_baseline:
        moderators.append(((_SLOPE, None),))
        if effects.estimand.is_relative and layout.continuous:
            # The link bends log g in the dose. As a control, log g would take up that very bend.
            curves.append((dose.part, dose.part))
        else:
            plain += [((_MEAN, None),), ((_SLOPE, None),)]
    if effects.estimand.is_relative and layout.offset:
        plain.append(((layout.offset, None),))

    shapes: list[Term] = []
    name, level = dose.part
    if layout.continuous:
        changing = [monomial(layout.observed[column].parts) for column in layout.changed]
        curves += [parts for parts in changing if dose.part not in parts]
    elif level is None:
        shapes += [monomial(layout.observed[column].parts) for column in layout.of_var_alone]
        shapes += splines_of(name, pilot)

    exposures: list[Term] = []
    if fitted.adoption is not None:
        periods = np.unique(pilot.columns[_SINCE]).tolist()
        exposures = [((_SINCE, since),) for since in periods if since > 0]
    return Regressors(added, values, pilot, plain, shapes, flexible, exposures, moderators, curves)
