"""Shrunk effects: each unit's effect, less the part of its distance from the average that is noise.

Fitted effects overstate how much people differ, so they are poor guesses of any one person's.

1. Write what `var` does to the linear predictor as a + b'z. The *traits* z are an independent set
   of the design's changes that vary between rows, each centred and of standard deviation 1.
2. Take the covariance V of b from the draws.
3. Replace b by its posterior mean (see `posterior_mean`).
4. Choose a so that the whole sample's average effect stays where it was.

Under a link, the coefficients without `var` make up for those that move, so that the baselines
change least. Under `qr` each tau is shrunk by itself.

Only the draws and the pilot are read. So in a table that is larger than the pilot, it is the
pilot's average that stays, and a level too rare to be in the pilot keeps its fitted coefficient.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_data import FittedData
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.sparser_models import coefficient_directions
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.workers import single_threaded_blas
from sfx_duck.models.effect_sql import mean_effect_sql
from sfx_duck.models.effects import Effects

# A prior variance is the smallest of its kind times one of these. The first four hold nearly all
# of the mass. Without the others, a coefficient would lose a fixed share however precise it is.
_VARIANCE_STEPS = 4.0 ** np.arange(28)
_STEP_MASSES = np.append(np.full(4, 0.99 / 4), np.full(24, 0.01 / 24))
# In units of the coefficients' mean variance.
_SMALLEST_VARIANCE_OF_ONE = 1.0
_SMALLEST_VARIANCE_OF_ALL = 0.25
_SMALLEST_EIGENVALUE = 1e-10
# A column is spanned by others if less than this share of its sum of squares is left.
_SPANNED = 1e-9
# A column is constant if its standard deviation is below this share of its mean.
_CONSTANT = 1e-12
_MOST_SECANT_STEPS = 12
_AVERAGE_TOLERANCE = 1e-12  # relative to the largest effect


@dataclass(frozen=True, eq=False)
class ShrunkEffects:
    """Computes the shrunk effects of any batch. It is plain data, like `Effects`."""

    effects: Effects  # with the shrunk coefficients, and no draws
    shifts: Array  # (taus,): added to every effect, where coefficients cannot hold the average

    def __call__(self, batch: Batch) -> Array:
        """(units,), for a batch in which each row stands for a unit at every tau."""
        return self.effects(batch) + np.repeat(self.shifts, batch.size)


def shrunk_effect_sql(fit: FittedData) -> str | None:
    """A row's shrunk effect as SQL, in the form of `mean_effect_sql`. None if there is none."""
    effects, shifts = [], []
    for implicate in fit.implicates():
        with single_threaded_blas():
            shrunk = shrunk_effects(implicate.fitted)
        if shrunk is None:
            return None
        effects.append(shrunk.effects)
        shifts.append(shrunk.shifts)
    return mean_effect_sql(fit.sample, effects, np.array(shifts))


def shrunk_effects(fitted: FittedSample) -> ShrunkEffects | None:
    """None if no draw says how noisy the coefficients are, or the link has no value at the new."""
    estimand, estimate = fitted.effects.estimand, fitted.effects.beta[0]
    unshrunk = ShrunkEffects(Effects(estimand, estimate[None]), np.zeros(len(estimate)))
    if not fitted.sample.layout.moderators(is_linear=True):
        return unshrunk
    errors = fitted.coefficient_errors()[..., estimand.changed]
    errors = errors[np.isfinite(errors).all(axis=(1, 2))]
    pilot = fitted.sample.pilot().single_batch
    assert pilot is not None
    if len(errors) == 0 or not pilot.weight.any():
        return None
    traits = _Traits.of(pilot, is_fitted=~np.isin(estimand.changed, fitted.basis.dropped))
    if len(traits.columns) == 0:
        return unshrunk

    # Draws of few PSUs or replicates know no more about the covariance than those do.
    freedom = min(len(errors), fitted.inference.degrees_of_freedom or len(errors))
    directions = coefficient_directions(estimate, pilot, estimand.uses_baseline)
    coefficients, shifts = [], []
    with np.errstate(all="ignore"):
        for tau, beta in enumerate(estimate):
            slopes = beta[estimand.changed] @ traits.loadings
            covariance = _covariance(errors[:, tau] @ traits.loadings, traits.correlation, freedom)
            step = traits.step_for(posterior_mean(slopes, covariance) - slopes)
            average = _AverageHolder(fitted.effects, pilot, beta)
            shrunk = beta + step @ directions
            if traits.constant is not None:
                shrunk = average.restored(shrunk, traits.constant @ directions)
            coefficients.append(shrunk)
            shifts.append(average.shortfall(shrunk))
    if not np.isfinite(shifts).all():
        return None
    return ShrunkEffects(Effects(estimand, np.array([coefficients])), np.array(shifts))


def posterior_mean(estimate: Array, covariance: Array) -> Array:
    """The mean of (terms,) coefficients b, given an `estimate` that is Normal(b, `covariance`).

    With v the mean of the estimate's variances, the prior has a third of its mass on each of:

    - no term matters: b = 0;
    - one term does, each as likely, and it is normal with variance 1, 4, 16 or 64 times v;
    - all do, and they are independent and normal with variance 1/4, 1, 4 or 16 times v.

    A hundredth of each of the last two lies on larger variances. Each component is a normal prior,
    so the answer is the mean of their posterior means, weighted by mass times Bayes factor.
    """
    unit = np.sqrt(np.mean(np.diag(covariance)))
    if not 0 < unit < np.inf:
        return estimate
    eigenvalues, axes = np.linalg.eigh(covariance / unit**2)
    eigenvalues = np.maximum(eigenvalues, _SMALLEST_EIGENVALUE)
    rotated = estimate / unit @ axes

    # One term. These are (variances, terms): its posterior mean, and the log of the Bayes factor.
    variances = _SMALLEST_VARIANCE_OF_ONE * _VARIANCE_STEPS[:, None]
    precisions = axes**2 @ (1 / eigenvalues)
    scores = axes @ (rotated / eigenvalues)
    one_means = scores * variances / (1 + variances * precisions)
    one_evidence = (scores * one_means - np.log1p(variances * precisions)) / 2

    # All terms, which are independent along the axes of the covariance.
    variances = _SMALLEST_VARIANCE_OF_ALL * _VARIANCE_STEPS[:, None]
    all_means = rotated * variances / (variances + eigenvalues)
    by_axis = (rotated * all_means / eigenvalues - np.log1p(variances / eigenvalues)) / 2

    log_masses = np.log(_STEP_MASSES)
    log_one = one_evidence + log_masses[:, None] - np.log(len(estimate))
    log_all = by_axis.sum(axis=1) + log_masses
    log_none = 0.0
    log_total = special.logsumexp([log_none, *log_one.ravel(), *log_all])
    from_one = np.sum(np.exp(log_one - log_total) * one_means, axis=0)
    from_all = axes @ (np.exp(log_all - log_total) @ all_means)
    return (from_one + from_all) * unit


def _covariance(errors: Array, correlation: Array, freedom: int) -> Array:
    """(traits, traits), from the (draws, traits) errors of the slopes.

    The inverse of a covariance from B draws of k slopes is too large by B / (B - k - 1), so the
    covariance is scaled up by that. If B <= k + 2 it cannot be inverted safely. Then only variances
    are estimated, for traits made orthogonal: the slopes of x and x^2 are far from independent.
    """
    draws, count = errors.shape
    if freedom > count + 2:
        return errors.T @ errors / draws * freedom / (freedom - count - 1)
    eigenvalues, axes = np.linalg.eigh(correlation)
    root = axes * np.sqrt(np.maximum(eigenvalues, _SMALLEST_EIGENVALUE)) @ axes.T
    variances = np.mean((errors @ root) ** 2, axis=0) * freedom / max(1, freedom - 2)
    inverse_root = np.linalg.inv(root)
    return inverse_root * variances @ inverse_root


@dataclass(frozen=True)
class _Traits:
    """The traits, in terms of the *changes*: the rows of `Batch.change`."""

    columns: Array  # (traits,): which of the changes they are
    means: Array  # (traits,): of those changes
    scales: Array  # (traits,): their standard deviations
    correlation: Array  # (traits, traits)
    loadings: Array  # (changes, traits): a change, less its mean, as a combination of the traits
    constant: Array | None  # (changes,): a combination that is 1 in every row, if there is one

    @classmethod
    def of(cls, pilot: Batch, is_fitted: Array) -> _Traits:
        """`is_fitted` is (changes,), and false for the design columns that were dropped."""
        shares = pilot.weight / pilot.weight.sum()
        means = pilot.change @ shares
        centred = (pilot.change - means[:, None]) * np.sqrt(shares)
        covariance = centred @ centred.T
        scales = np.sqrt(np.diag(covariance))
        varies = is_fitted & (scales > _CONSTANT * np.abs(means))
        columns = _independent_columns(covariance, np.flatnonzero(varies))

        with_traits = covariance[:, columns] / scales[columns]
        with_traits[~varies] = 0
        correlation = with_traits[columns] / scales[columns, None]
        loadings = np.linalg.solve(correlation, with_traits.T).T

        # Each other change, less its combination of the traits' changes, is a constant.
        combinations = np.eye(len(means))
        combinations[:, columns] -= loadings / scales[columns]
        constants = combinations @ means
        is_usable = is_fitted & (constants**2 > _SPANNED * (means**2 + scales**2))
        is_usable[columns] = False
        constant = None
        if is_usable.any():
            first = np.argmax(is_usable)
            constant = combinations[first] / constants[first]
        return cls(columns, means[columns], scales[columns], correlation, loadings, constant)

    def step_for(self, slope_changes: Array) -> Array:
        """(changes,): the change in their coefficients that changes the traits' slopes so."""
        step = np.zeros(len(self.loadings))
        step[self.columns] = slope_changes / self.scales
        if self.constant is not None:
            step -= self.constant * (step[self.columns] @ self.means)
        return step


def _independent_columns(covariance: Array, candidates: Array) -> Array:
    """Those of the candidates that later ones do not span.

    So of a factor with a column for each level, the first level is left out, as in other formulas.
    """
    kept = []
    remaining = covariance.copy()
    for column in candidates[::-1]:
        if remaining[column, column] > _SPANNED * covariance[column, column]:
            kept.append(column)
            earlier = slice(0, column)
            loadings = remaining[column, earlier] / remaining[column, column]
            remaining[earlier, earlier] -= np.outer(remaining[earlier, column], loadings)
    return np.array(kept[::-1], int)


class _AverageHolder:
    """Compares the pilot's average effect under other coefficients with that under the fitted."""

    def __init__(self, effects: Effects, pilot: Batch, fitted_beta: Array) -> None:
        self._estimand = effects.estimand
        self._pilot = pilot
        fitted_effects = self._effects(fitted_beta)
        self._average = np.average(fitted_effects, weights=pilot.weight)
        self._tolerance = _AVERAGE_TOLERANCE * np.abs(fitted_effects).max()

    def shortfall(self, beta: Array) -> float:
        """The fitted average less that under (design columns,) `beta`; 0 if only by rounding."""
        gap = self._average - np.average(self._effects(beta), weights=self._pilot.weight)
        return 0.0 if abs(gap) <= self._tolerance else float(gap)

    def restored(self, beta: Array, direction: Array) -> Array:
        """`beta`, moved along `direction` until it has no shortfall, by the secant method.

        If that does not converge, `beta` as it is.
        """
        distance, gap = 0.0, self.shortfall(beta)
        if gap == 0 or self._estimand.is_linear:
            return beta + gap * direction
        gradient = self._estimand.gradient(self._pilot, beta)
        slope = np.average(direction @ gradient, weights=self._pilot.weight)
        for _ in range(_MOST_SECANT_STEPS):
            step = gap / slope
            distance += step
            earlier_gap, gap = gap, self.shortfall(beta + distance * direction)
            if gap == 0:
                return beta + distance * direction
            slope = (earlier_gap - gap) / step
        return beta

    def _effects(self, beta: Array) -> Array:
        return self._estimand.value(self._pilot, slice(None), beta[None], operator.matmul)[0]
