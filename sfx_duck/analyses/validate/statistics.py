"""The held-out check: is the real effect larger where a model that never saw a row predicts so?

Each *split* divides the clusters, or else the rows, into random halves. The model or a learner is
fitted on one half and ranks the other, whose outcomes then score that ranking (`scores.py`). All
that is reported is a median over the splits.

After Chernozhukov, Demirer, Duflo and Fernández-Val, "Generic machine learning inference".
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.validate.options import ValidateOptions
from sfx_duck.analyses.validate.scores import (
    TARGETED_SHARES,
    HeldOutHalf,
    ScoreSums,
    ranking_statistics,
)
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.double_robustness import doubts_about_scores
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.implicate import Implicate
from sfx_duck.effects.quantiles import levels_for
from sfx_duck.effects.streaming_quantiles import QuantileSelector
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import ModelError, OptionError
from sfx_duck.models.half_fits import learn_on_halves, refit_on_halves
from sfx_duck.models.propensity import fit_assignment, read_assignment
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.resampling.halves import WithPsus, make_halves
from sfx_duck.sample.sample import Sample
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity

_TESTS = ("slope", "top_minus_bottom")
# By default, splits times rows is about this, where a population counts as at least so many rows.
_SPLITS_TIMES_ROWS, _ROWS_PER_POPULATION = 1_000_000, 2_000
_MOST_SPLITS, _MOST_SPLITS_OF_LEARNER = 100, 20
_HALVES_TIMES_PSUS_PER_PASS = 100_000


class _SplitDetails(NamedTuple):
    """The `details` of the quantity `held_out`."""

    predicted: Array  # (tiers,): each one's mean predicted effect


def measure(implicate: Implicate, asked: ValidateOptions) -> Measurement:
    """For each population and split, the quantity `held_out`, from `ranking_statistics`."""
    fitted, learner = implicate.fitted, asked.learner
    _check_model(fitted, learner)
    sample, assignment, propensity = read_assignment(
        fitted.sample, fitted.options, asked.propensity
    )
    if learner is not None or sample.replicates:
        sample = sample.row_by_row()
    sample = sample.transformed(WithPsus(sample.replicates), sample.layout)
    assignment, rows_trimmed, notes = fit_assignment(sample, assignment, "The check")
    doubts = doubts_about_scores(fitted, sample, assignment)
    notes += doubts

    split_count = asked.splits or _default_split_count(fitted, learner)
    seed = fitted.options.seed
    # Halves are balanced on the pilot, which follows how a learner or propensity has rows staged.
    key = ("halves", split_count, learner is None, propensity)
    splits = implicate.shared_choice(key, lambda: make_halves(sample, split_count, seed))
    if learner is None:
        predictors = refit_on_halves(sample, fitted.effects, splits)
    else:
        predictors, learner_notes = learn_on_halves(sample, learner, assignment, splits, seed)
        notes += learner_notes

    halves = []
    for index in fitted.summarised:
        population = fitted.populations[index]
        for split, predict in enumerate(predictors):
            is_training = splits.multipliers[1 + split] > 0
            halves.append(HeldOutHalf(index, population, split, is_training, predict, assignment))
    recorded = {
        "splits": split_count,
        "propensity": propensity,
        "learner": learner if isinstance(learner, str | None) else repr(learner),
        "rows_trimmed": rows_trimmed,
        "scores_in_doubt": bool(doubts),
    }
    quantities = _score_halves(sample, fitted.draws, halves, tier_count=asked.groups)
    return Measurement(quantities, notes, recorded=recorded)


def _check_model(fitted: FittedSample, learner: Any) -> None:
    sample = fitted.sample
    if sample.taus:
        raise OptionError(
            "The held-out check scores mean effects, so it does not apply to method='qr'. "
            "Fit a mean model, such as method='ols', and validate that."
        )
    if sample.treatment.compare is None:
        raise OptionError(
            f"The held-out check compares two values of var, but {sample.var!r} is continuous. "
            f"Define a var of two values, as in var={{'high': '{sample.var} > 0'}}."
        )
    if fitted.effects.estimand.is_relative:
        raise OptionError(
            "The held-out check scores differences, so it does not apply to scale='relative'. "
            "Leave scale out, or use segments, which gives the outcomes' own relative effects."
        )
    if sample.roles.absorbed:
        raise OptionError(
            "The held-out check needs each held-out row's predicted outcome, and a fixed effect "
            "that is absorbed has no estimate in the other half. With few levels write + C(g); "
            "for a panel, validate a model of each unit's change."
        )
    if learner is None and not sample.layout.moderators(fitted.effects.estimand.is_linear):
        raise ModelError(
            f"The model gives everyone the same effect of {sample.var!r}, so it ranks nobody. Add "
            "interactions, as in 'y ~ d * (a + b)', or give a learner."
        )


def _default_split_count(fitted: FittedSample, learner: Any) -> int:
    """An even number, since splits come in pairs that swap their halves."""
    most = _MOST_SPLITS if learner is None else _MOST_SPLITS_OF_LEARNER
    rows = max(fitted.totals.rows, _ROWS_PER_POPULATION * len(fitted.summarised))
    return 2 * int(np.clip(_SPLITS_TIMES_ROWS // rows, 2, most) // 2)


def _score_halves(
    sample: Sample, draws: Draws, halves: Sequence[HeldOutHalf], tier_count: int
) -> list[Quantity]:
    """Find where each half's ranking is cut, and then sum its scores between those cuts."""
    tier_bounds = np.arange(tier_count + 1) / tier_count
    levels = levels_for(np.unique([*tier_bounds[1:-1], *TARGETED_SHARES]))
    selector: QuantileSelector[HeldOutHalf] = QuantileSelector(
        sample.rows, lambda batch, half: half.predicted_effects(batch), levels
    )
    all_quantiles = selector.select(halves, lambda half: sample.population_pilot(half.index))
    jobs = []
    for half, quantiles in zip(halves, all_quantiles, strict=True):
        jobs.append((half, np.unique(np.nan_to_num(quantiles))))

    def sum_scores(batch: Batch, job: tuple[HeldOutHalf, Array]) -> ScoreSums:
        half, edges = job
        return half.sums(batch, edges, draws)

    quantities = []
    jobs_per_pass = max(1, _HALVES_TIMES_PSUS_PER_PASS // draws.psus)
    for start in range(0, len(jobs), jobs_per_pass):
        in_pass = jobs[start : start + jobs_per_pass]
        for (half, edges), sums in zip(in_pass, sample.rows.scan(sum_scores, in_pass), strict=True):
            values, predicted = ranking_statistics(sums, edges, tier_bounds, draws)
            labels = {"population": half.population.label, "split": half.split}
            details = _SplitDetails(predicted)
            quantities.append(
                Quantity("held_out", values, labels, details=details, is_stored=False)
            )
    return quantities


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:
    """Medians over splits of estimates, errors, bounds and one-sided p-values."""
    inference = replace(inference.for_kind("smooth"), bias_correct=False)
    splits_by_population: dict[str, list[Quantity]] = {}
    for split in measurement.quantities:
        splits_by_population.setdefault(split.labels["population"], []).append(split)

    test_rows: list[Row] = []
    tier_rows: list[Row] = []
    gain_rows: list[Row] = []
    for label, splits in splits_by_population.items():
        # The statistics run: the tests, the tiers, the gains.
        rows = as_rows(population=label, **_median_columns(splits, inference))
        tests = rows[: len(_TESTS)]
        tiers = rows[len(_TESTS) : -len(TARGETED_SHARES)]
        gains = rows[-len(TARGETED_SHARES) :]
        for row, name in zip(tests, _TESTS, strict=True):
            test_rows.append(row | {"quantity": name})
        predicted = _median([split.details.predicted for split in splits])
        tier_labels = as_rows(tier=list(range(1, len(tiers) + 1)), predicted=predicted)
        for row, labels in zip(tiers, tier_labels, strict=True):
            tier_rows.append(row | labels)
        for row, share in zip(gains, TARGETED_SHARES, strict=True):
            gain_rows.append(row | {"share": share, "gain": row["estimate"]})
    return {"validation": test_rows, "validation_groups": tier_rows, "targeting": gain_rows}


def _median_columns(splits: Sequence[Quantity], inference: Inference) -> dict[str, Array]:
    by_split = [inference.summarise(split) for split in splits]
    raw = np.array([estimates.raw for estimates in by_split])
    se = np.array([estimates.se for estimates in by_split])
    reach = inference.pointwise_critical * se
    return {
        "estimate": _median(raw),
        "se": _median(se),
        "lower": _median(raw - reach),
        "upper": _median(raw + reach),
        "p_value": _median(inference.one_sided_p_values(ratio(raw, se))),
    }


def _median(by_split: Array | Sequence[Array]) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # it may be that no split has a slope
        return np.nanmedian(by_split, axis=0)
