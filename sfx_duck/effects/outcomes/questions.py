"""The two tests of the outcomes: whether the effect differs at all, and with which traits.

Each tests the dose times something, net of a regression with one effect for all. The first takes
what the model lets the effect vary with. The second takes each trait by itself.

Flexible terms are dear on a large table. Where nothing predicts `var`, as in an experiment, they
are not needed, and all rows are used without them. Otherwise the test runs on a subsample.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.outcomes.regressors import OUTCOME, Regressors, lay_out
from sfx_duck.effects.outcomes.scores import Factors, Gram, Regression, Scores, subsample
from sfx_duck.errors import ModelError
from sfx_duck.models.flexible.dose import find_dose
from sfx_duck.models.flexible.terms import Monomial, Term, splines_of
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.resampling.replicates import replicate_scales
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable
from sfx_duck.uncertainty.quantity import Quantity
from sfx_duck.uncertainty.rubin import pooled_quantity
from sfx_duck.uncertainty.sign_flips import (
    FEWEST_FLIPS,
    flipped_totals,
    joint_p_value,
    rotated_totals,
)

SUBSAMPLE_ROWS = 500_000
ALWAYS_FLEXIBLE_ROWS = 20_000
_PREDICTION_P_VALUE = 1e-4  # below which all rows show that the controls predict the dose
# In an experiment too, flexible terms move the average by chance. A shift must be so many times
# that chance, unless the rows show that `var` is predicted. Rows in clusters show that too readily.
_CHANCE_SHIFTS, _CHANCE_SHIFTS_IF_CLUSTERS_PREDICT = 3, 2
_MOST_TRAIT_COLUMNS = 600


@dataclass(frozen=True)
class OutcomeTest:
    p_value: float | None = None  # None under `qr`, and where the model has nothing to test
    notes: Notes = ()


class _Question(NamedTuple):
    """Columns to test, and the controls that they need beyond the common ones."""

    tested: Sequence[Term]
    controls: Sequence[Term] = ()


class _Answer(NamedTuple):
    quantity: Quantity  # of the scores, in the order of the questions
    shift: float  # of the average by the flexible terms; 0 if it may be chance
    rows_share: float  # of the rows that were used


def ask_outcomes(implicates: Sequence[FittedSample]) -> OutcomeTest:
    """Whether the effect differs in the whole sample, and whether flexible terms would move it."""
    answers = []
    for fitted in implicates:
        if len(implicates) > 1:
            fitted = fitted.without_caches()  # a copy, whose caches go with it
        answer = _ask(fitted, fitted.sample, _all_moderators, measures_shift=True)
        if answer is None:
            return OutcomeTest()
        answers.append(answer)
    first = implicates[0]
    scores = pooled_quantity([answer.quantity for answer in answers])
    p_value = joint_p_value(scores, first.options.seed)

    notes = _unlogged_notes(first.sample)
    share = answers[0].rows_share
    if share < 1 and p_value is not None:
        notes.append(
            Note(
                f"The other columns predict {first.sample.var!r}, so the test of the outcomes "
                f"needs many controls, and ran on a random {100 * share:.2g}% of the rows."
            )
        )
    shift = float(np.mean([answer.shift for answer in answers]))
    if first.options.controls is None and shift:
        notes += _shift_warning(first, shift, share)
    return OutcomeTest(p_value, tuple(notes))


def _unlogged_notes(sample: Sample) -> list[Note]:
    """For an elasticity, if the pilot has rows in which `var` has no logarithm."""
    if sample.layout.scale != "elasticity":
        return []
    dose, pilot = find_dose(sample), sample.pilot().single_batch
    assert dose is not None and pilot is not None
    lowest = dose.values(pilot)[pilot.weight > 0].min()
    if lowest > 0:
        return []
    text = f"The test of the outcomes uses only the rows in which {sample.var!r} is above zero."
    if lowest == 0:
        return [Note(f"{text} In the others, every elasticity is 0.")]
    return [warning(f"{text} Below zero, 1% more of it is a fall. Consider scale='relative'.")]


def trait_scores(
    fitted: FittedSample, sample: Sample, variables: Sequence[Variable], traits: Sequence[str]
) -> Array | None:
    """(1 + flips, k), for each number and level of the variables: 0 for those that are no trait.

    `sample` has the fitted rows, with the variables among its columns.
    """
    is_tested: list[bool] = []
    chosen = []
    for variable in variables:
        width = len(_columns_of(variable))
        has_room = sum(is_tested) + width <= _MOST_TRAIT_COLUMNS
        is_tested += [variable.name in traits and has_room] * width
        if is_tested[-1]:
            chosen.append(variable)
    if not chosen:
        return None
    answer = _ask(fitted, sample, lambda regressors: _each_trait(regressors, chosen))
    if answer is None:
        return None
    scores = np.zeros((len(answer.quantity.values), len(is_tested)))
    scores[:, is_tested] = answer.quantity.values
    return scores


def _all_moderators(regressors: Regressors) -> list[_Question]:
    return [_Question([*regressors.interactions, *regressors.curves])]


def _each_trait(regressors: Regressors, variables: Sequence[Variable]) -> list[_Question]:
    """One that the model lacks is a control in its own test alone: it may follow from `var`."""
    questions = []
    for variable in variables:
        columns = _columns_of(variable)
        controls: list[Term] = list(columns)
        if variable.levels is None and columns[0] not in regressors.plain:
            controls += splines_of(variable.staged, regressors.pilot)
        questions.append(_Question(list(map(regressors.times_dose, columns)), controls))
    return questions


def _columns_of(variable: Variable) -> list[Monomial]:
    if variable.levels is None:
        return [((variable.staged, None),)]
    return [((variable.staged, code),) for code in range(len(variable.levels))]


def _ask(
    fitted: FittedSample,
    sample: Sample,
    questions_of: Callable[[Regressors], list[_Question]],
    measures_shift: bool = False,
) -> _Answer | None:
    """Choose the rows and the controls, and take the scores."""
    dose = None if sample.taus else find_dose(sample)
    regressors = None if dose is None else lay_out(fitted, sample, dose)
    if regressors is None:
        return None
    questions = questions_of(regressors)

    rows = sample.totals.staged_rows
    may_be_random = not (regressors.flexible.predict_var or sample.fixed_effects)
    may_skip_flexible = may_be_random and rows > ALWAYS_FLEXIBLE_ROWS
    has_tested_columns = any(question.tested for question in questions)
    if not has_tested_columns and (may_skip_flexible or not regressors.flexible.terms):
        return None
    share = min(1.0, SUBSAMPLE_ROWS / rows)
    try:
        if may_skip_flexible:
            scores = _take_scores(fitted, sample, regressors, questions, flexible=[])
            if not _predicts_dose(scores, regressors):
                return _Answer(_as_quantity(fitted, scores.totals, scores.by_psu), 0.0, 1.0)
        used = sample if share == 1 else subsample(sample, share)
        flexible = regressors.flexible.terms
        scores = _take_scores(fitted, used, regressors, questions, flexible, measures_shift)
    except ModelError:  # the compared rows' outcomes have nothing left to explain, or no ratio
        return None
    if not measures_shift:
        return _Answer(_as_quantity(fitted, scores.totals, scores.by_psu), 0.0, share)
    with_shift = _as_quantity(fitted, scores.totals, scores.by_psu).values
    shift, chance = with_shift[0, -1], np.std(with_shift[1:, -1])
    if abs(shift) <= _chance_shifts(sample, regressors) * chance:
        shift = 0.0
    return _Answer(Quantity("scores", with_shift[:, :-1], {}, is_stored=False), shift, share)


def _chance_shifts(sample: Sample, regressors: Regressors) -> int:
    if not regressors.flexible.predict_var:
        return _CHANCE_SHIFTS
    return _CHANCE_SHIFTS_IF_CLUSTERS_PREDICT if sample.roles.cluster else 0


def _take_scores(
    fitted: FittedSample,
    sample: Sample,
    regressors: Regressors,
    questions: Sequence[_Question],
    flexible: Sequence[Term],
    measures_shift: bool = False,
) -> Scores:
    """A score for each tested column and, if asked, a last one whose total is the shift."""
    controls = [*regressors.plain, *regressors.shapes, *flexible]
    interactions = regressors.interactions
    common = [*controls, *regressors.exposures]
    terms = [*common, *interactions]
    for question in questions:
        terms += [*question.tested, *question.controls]
    regression = Regression(sample, regressors, terms, common)
    if regressors.exposures and not _models_exposure(regression.pilot_gram, regressors, controls):
        controls += regressors.exposures

    def factors_of(gram: Gram) -> Factors:
        tested, residual = [], []
        for question in _merged(questions, controls):
            columns = gram.residuals([*question.tested, OUTCOME], [*controls, *question.controls])
            tested.append(columns[:-1])
            residual.append(np.tile(columns[-1], (len(question.tested), 1)))
        if measures_shift:
            of_shift = _shift_factors(gram, regressors)
            tested.append(of_shift.tested)
            residual.append(of_shift.residual)
        return Factors(np.vstack(tested), np.vstack(residual))

    return regression.scores(factors_of, controls, fitted.draws)


def _models_exposure(gram: Gram, regressors: Regressors, controls: Sequence[Term]) -> bool:
    """Whether the formula lets the effect vary by time since adoption, which is then tested."""

    def adds_to(terms: Sequence[Term], others: Sequence[Term]) -> Array:
        return np.count_nonzero(gram.residuals(terms, [*controls, *others]), axis=1) > 0

    interactions, exposures = regressors.interactions, regressors.exposures
    is_function_of_exposure = adds_to(interactions, []) & ~adds_to(interactions, exposures)
    return bool(is_function_of_exposure.any() or not adds_to(exposures, interactions).any())


def _merged(questions: Sequence[_Question], controls: Sequence[Term]) -> list[_Question]:
    """Neighbours that need no further controls share a regression."""
    merged: list[_Question] = []
    for question in questions:
        further = [term for term in question.controls if term not in controls]
        if merged and not further and not merged[-1].controls:
            merged[-1] = _Question([*merged[-1].tested, *question.tested])
        else:
            merged.append(_Question(question.tested, further))
    return merged


def _predicts_dose(scores: Scores, regressors: Regressors) -> bool:
    """By the chi-squared test of the dose's regression on the other plain controls."""
    gram, dose = scores.gram, [regressors.dose]
    others = regressors.without_dose
    total, left = (gram.residuals(dose, controls) for controls in ([()], others))
    explained = 1 - gram.products(left, left)[0] / gram.products(total, total)[0]
    degrees = max(1, len(others) - 1)
    return bool(special.chdtrc(degrees, scores.effective_rows * explained) < _PREDICTION_P_VALUE)


def _shift_factors(gram: Gram, regressors: Regressors) -> Factors:
    """The change in the average effect when the flexible terms join the model, as one score.

    The average is a weighted total of the outcomes. Without the flexible terms, it also takes that
    total of their fitted part, which is the bias from leaving them out.
    """
    interactions = regressors.interactions
    model = [*regressors.plain, *interactions]
    pilot, dose = regressors.pilot, regressors.added.dose
    means = np.average(
        regressors.values.matrix(pilot, [(), *regressors.moderators]), 1, pilot.weight
    )
    name, level = dose.part
    step = dose.step / regressors.values.scales[name] if level is None else dose.step
    average = np.zeros(len(gram.terms))
    average[gram.positions([regressors.dose, *interactions])] = step * means

    whitener = gram.whitener(model)
    outcome_weights = average @ whitener.T @ whitener
    flexible = [term for term in regressors.flexible.terms if term not in model]
    if not gram.identifies(average, [*model, *flexible]):
        return Factors(*np.zeros((2, 1, len(gram.terms))))
    (residual,) = gram.residuals([OUTCOME], [*model, *flexible])
    fitted_part = np.zeros(len(gram.terms))
    fitted_part[gram.positions(flexible)] = residual[gram.positions(flexible)]
    # The weights ignore whatever the other controls explain, which would only add noise.
    explained = gram.whitener(regressors.without_dose)
    fitted_part -= fitted_part @ gram.matrix @ explained.T @ explained
    return Factors(outcome_weights[None], regressors.outcome_scale * fitted_part[None])


def _as_quantity(fitted: FittedSample, totals: Array, by_psu: Array) -> Quantity:
    options = fitted.options
    flips = max(FEWEST_FLIPS, options.draws)
    replicates = len(fitted.sample.replicates)
    if replicates:
        scales = replicate_scales(options, replicates)
        if scales is None:
            scales = np.full(replicates, 1 / replicates)
        deviations = (by_psu[:, 1:] - by_psu[:, :1]).T * np.sqrt(scales)[:, None]
        degrees = fitted.inference.degrees_of_freedom or replicates - 1
        flipped = rotated_totals(totals, deviations, degrees, flips, options.seed)
    else:
        flipped = flipped_totals(by_psu, flips, options.seed)
    return Quantity("scores", np.vstack([totals, totals + flipped]), {}, is_stored=False)


def _shift_warning(fitted: FittedSample, shift: float, rows_share: float) -> list[Note]:
    """If the shift exceeds the average's standard error, on as many rows as measured it."""
    pilot = fitted.sample.pilot().single_batch
    assert pilot is not None
    gradient = np.average(fitted.effects.gradient(pilot), 1, pilot.weight)
    moves = fitted.effects.steps()[fitted.draws.full_variance, 0] @ gradient
    se = float(np.sqrt(np.mean(moves**2)))
    if abs(shift) <= se / np.sqrt(rows_share):
        return []
    return [
        warning(
            f"The formula's baseline is too simple, and the other columns predict "
            f"{fitted.sample.var!r}, so the average effect may be biased. With their splines and "
            f"products it would {'rise' if shift > 0 else 'fall'} by about {abs(shift):.2g}, where "
            f"its standard error is {se:.2g}. Use controls='flexible'."
        )
    ]
