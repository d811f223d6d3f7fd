"""Check the assumption behind a doubly robust score: that one of its two models is right.

`segments` and the held-out check measure effects by such scores. They survive a wrong formula, or
a wrong propensity, but not both. If both miss the same curve in a trait, the scores show a pattern
in that trait which is not there.

So each flexible term (a spline or a product) gets two score tests on the pilot: whether the logit
of `var` lacks it, and whether the model of the outcome does. The scores are in doubt if some term
fails both.
"""

from __future__ import annotations

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.outcomes.regressors import lay_out
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.models.flexible.dose import find_dose
from sfx_duck.models.propensity import Assignment
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.sample import Sample

_CLEAR_T = 3.0  # if either model is right, a term passes this in both tests by a chance of 0.3%
_MOST_ROWS = 50_000
_SPANNED = 1e-9  # a term with less than this share of its squares left is in the model already


def doubts_about_scores(fitted: FittedSample, sample: Sample, assignment: Assignment) -> Notes:
    """A warning if both models miss the same term. `sample` has the propensity's columns."""
    if not _both_miss_a_term(fitted, sample, assignment):
        return ()
    advice = "Use controls='flexible'"
    if fitted.options.controls is not None:
        advice = "Add curves and products of the traits to the formula, and to any propensity"
    return (
        warning(
            f"Neither the formula nor the chance of {sample.var!r} fits the data: both miss the "
            "same curve or product of traits. So effects that are measured from the outcomes may "
            f"show a pattern that is not there. {advice}."
        ),
    )


def _both_miss_a_term(fitted: FittedSample, sample: Sample, assignment: Assignment) -> bool:
    dose = find_dose(sample)
    if assignment.logit_layout is None or dose is None:  # a given chance has its own check
        return False
    regressors = lay_out(fitted, sample, dose)
    if regressors is None or not regressors.flexible.terms:
        return False
    rows = regressors.pilot.take(slice(None, None, 1 + regressors.pilot.size // _MOST_ROWS))
    rows = rows.take(assignment.takes_part(rows))
    terms = regressors.values.matrix(rows, regressors.flexible.terms)

    chance = assignment.chance(rows)
    logit_design = Batch(rows.columns, assignment.logit_layout).x
    residual = assignment.is_high(rows) - chance
    terms = terms[_score_t(rows, terms, logit_design, chance * (1 - chance), residual) > _CLEAR_T]
    if not len(terms):
        return False

    link = fitted.effects.estimand.link
    eta = fitted.effects.beta[0, 0] @ rows.x + rows.offset
    of_outcome = _score_t(rows, terms, rows.x, np.abs(link.slope(eta)), rows.y - link.mean(eta))
    return bool((of_outcome > _CLEAR_T).any())


def _score_t(rows: Batch, terms: Array, design: Array, slope: Array, residual: Array) -> Array:
    """(terms,): |sum(w r z)| over its robust error, where z is a term net of the design.

    `terms` is (terms, rows), and `design` (columns, rows). `slope` is the derivative of the mean in
    the linear predictor, which weights the regression that nets the design out.
    """
    lengths = np.sqrt(np.sum(design**2, axis=1, keepdims=True))
    design = design / np.where(lengths > 0, lengths, 1)
    weighted = design * rows.weighted(slope)
    net = terms - np.linalg.lstsq(weighted @ design.T, weighted @ terms.T)[0].T @ design
    net[np.sum(net**2, axis=1) <= _SPANNED * np.sum(terms**2, axis=1)] = 0

    scores = net * rows.weighted(residual)
    if PSU in rows.columns:  # the rows of a cluster are not independent
        _, psus = np.unique(rows.columns[PSU], return_inverse=True)
        scores = np.array([np.bincount(psus, of_term) for of_term in scores])
    return np.nan_to_num(ratio(np.abs(scores.sum(axis=1)), np.linalg.norm(scores, axis=1)))
