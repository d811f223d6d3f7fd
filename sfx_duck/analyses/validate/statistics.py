"""The held-out check: is the real effect larger where a model that never saw a row predicts so?

After Chernozhukov, Demirer, Duflo and Fernández-Val, "Generic machine learning inference".
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.validate.options import ValidateOptions
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.fitted import Study
from sfx_duck.effects.quantiles import Selector, Stack, levels_for
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.errors import ModelError, OptionError
from sfx_duck.models.half_fits import Predictor, learn_on_halves, refit_on_halves
from sfx_duck.models.propensity import Assignment, fit_assignment, read_assignment
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.resampling.halves import WithPsus, make_halves
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity

SHARES = tuple(k / 10 for k in range(1, 10))
_TESTS = ("slope", "top_minus_bottom")
# By default, splits times rows is about this.
_WORK, _MOST_SPLITS, _MOST_LEARNED = 1_000_000, 100, 20


@dataclass(frozen=True, eq=False)
class _HeldOut:
    """One population's rows in the half that one split holds out."""

    population: Population
    is_training: Array  # by PSU
    predict: Predictor
    assignment: Assignment

    def rows(self, batch: Batch) -> Batch:
        members = batch.cached(self.population.pick)
        is_held = ~self.is_training[members.columns[PSU]]
        return members.take(is_held & members.cached(self.assignment.counts))

    def ranking(self, batch: Batch) -> Stack:
        held = self.rows(batch)
        return self.predict(held)[1][None], held.weight[None]

    def sums(self, batch: Batch, edges: Array, draws: Draws) -> tuple[Any, ...]:
        """Per PSU: the weight, score and S in each cell of S, and two products for the slope.

        score = S + d (y - m1) / e - (1 - d) (y - m0) / (1 - e), with S = m1 - m0. Cell 2k + 1 has
        the rows exactly on edge k, and cell 2k those just below it.
        """
        held = self.rows(batch)
        low, effect = self.predict(held)
        chance, is_high = self.assignment.chance(held), self.assignment.is_high(held)
        score = effect + (held.y - low - is_high * effect) / np.where(is_high, chance, chance - 1)
        cells = edges.searchsorted(effect) + edges.searchsorted(effect, "right")
        away, count = effect - edges[len(edges) // 2], 2 * len(edges) + 1
        by_cell = (draws.per_cell(held, slice(None), cells, count, v) for v in (None, score, away))
        return *by_cell, draws.per_psu(held, np.stack([away * away, away * score]))


def measure_held_out(study: Study, asked: ValidateOptions) -> Measurement:
    """For each population and split, in every draw with the predictions held fixed: the slope,
    top minus bottom, each tier's mean score and each share's gain."""
    _check_model(study, asked.learner)
    sample, assignment, definition = read_assignment(study.sample, study.options, asked.propensity)
    if asked.learner is not None or sample.replicates:
        sample = sample.row_by_row()
    sample = sample.transformed(WithPsus(sample.replicates), sample.layout)
    assignment, trimmed, notes = fit_assignment(sample, assignment)
    splits, seed = asked.splits or _default_splits(study, asked.learner), study.options.seed
    # Halves are balanced on the pilot, which follows how a learner or propensity has rows staged.
    key = "halves", splits, asked.learner is None, definition
    if key not in study.settled:
        study.settled[key] = make_halves(sample, splits, seed)
    halves, draws = study.settled[key], study.draws
    if asked.learner is None:
        predictors = refit_on_halves(sample, study.effects, halves)
    else:
        predictors, said = learn_on_halves(sample, asked.learner, assignment, halves, seed)
        notes += said
    parts = [
        _HeldOut(study.populations[at], flags > 0, predict, assignment)
        for at in study.summarised
        for flags, predict in zip(halves.multipliers[1:], predictors, strict=True)
    ]
    tiers = np.arange(asked.groups + 1) / asked.groups
    levels = levels_for(np.unique([*tiers[1:-1], *SHARES]))
    selector = Selector(sample.rows, lambda batch, part: part.ranking(batch), levels)
    pilots = {study.populations[at]: sample.population_pilot(at) for at in study.summarised}
    cuts = selector.select(parts, lambda part: pilots[part.population])
    jobs = [(part, np.unique(np.nan_to_num(own))) for part, own in zip(parts, cuts, strict=True)]
    quantities, step = [], max(1, 100_000 // draws.psus)
    for start in range(0, len(jobs), step):
        some = jobs[start : start + step]
        answers = sample.rows.scan(lambda batch, job: job[0].sums(batch, job[1], draws), some)
        for at, ((part, edges), sums) in enumerate(zip(some, answers, strict=True), start):
            values, predicted = _statistics(draws.combine(np.vstack(sums)), tiers)
            labels = {"population": part.population.label, "split": at % splits}
            known = {"predicted": predicted + edges[len(edges) // 2]}
            quantities.append(Quantity("held_out", values, labels, known=known, is_stored=False))
    learner = asked.learner if isinstance(asked.learner, str | None) else repr(asked.learner)
    recorded = {"splits": splits, "propensity": definition, "learner": learner}
    return Measurement(quantities, notes, recorded=recorded | {"rows_trimmed": trimmed})


def _check_model(study: Study, learner: Any) -> None:
    sample = study.sample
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
    if sample.roles.absorbed:
        raise OptionError(
            "The held-out check needs each held-out row's predicted outcome, and a fixed effect "
            "that is absorbed has no estimate in the other half. With few levels write + C(g); "
            "for a panel, validate a model of each unit's change."
        )
    if learner is None and not sample.layout.moderators(study.effects.estimand.is_linear):
        raise ModelError(
            f"The model gives everyone the same effect of {sample.var!r}, so it ranks nobody. Add "
            "interactions, as in 'y ~ d * (a + b)', or give a learner."
        )


def _default_splits(study: Study, learner: Any) -> int:
    most = _MOST_SPLITS if learner is None else _MOST_LEARNED
    rows = max(study.totals.rows, 2_000 * len(study.summarised))
    return 2 * int(np.clip(_WORK // rows, 2, most) // 2)


def _statistics(sums: Array, tiers: Array) -> tuple[Array, Array]:
    """From (draws + 1, sums). Rows that tie across a boundary count on each side in proportion."""
    weight, score, effect = np.split(sums[:, :-2], 3, axis=1)
    squared, crossed = ratio(sums[:, -2:].T, weight.sum(axis=1))
    reached = ratio(np.append(0, np.cumsum(weight[0])), weight[0].sum())

    def mean(values: Array, low: Any, high: Any) -> Array:
        """Over the shares from `low` to `high` of the ranking."""
        overlap = np.minimum(reached[1:, None], high) - np.maximum(reached[:-1, None], low)
        inside = np.nan_to_num(ratio(np.maximum(overlap, 0), np.diff(reached)[:, None]))
        return ratio(values @ inside, weight @ inside)

    (overall,), (typical,) = mean(score, 0, 1).T, mean(effect, 0, 1).T
    variance = squared - typical**2
    slope = ratio(crossed - typical * overall, np.where(variance > 1e-10 * squared, variance, 0))
    each, top = mean(score, tiers[:-1], tiers[1:]), mean(score, 1 - np.array(SHARES), 1)
    values = np.column_stack([slope, each[:, -1] - each[:, 0], each, top - overall[:, None]])
    return values, mean(effect, tiers[:-1], tiers[1:])[0]


def held_out_rows(measurement: Measurement, inference: Inference) -> dict[str, list[Row]]:
    """Medians over splits of estimates, errors, bounds and one-sided p-values."""
    inference = replace(inference.of("smooth"), bias_correct=False)
    by_population: dict[str, list[Quantity]] = {}
    for own in measurement.quantities:
        by_population.setdefault(own.labels["population"], []).append(own)
    tables: dict[str, list[Row]] = {"validation": [], "validation_groups": [], "targeting": []}
    for label, splits in by_population.items():
        columns, predicted = _medians(splits, inference)
        rows = as_rows(population=label, **columns)
        tiers, gains = rows[2 : -len(SHARES)], rows[-len(SHARES) :]
        tables["validation"] += [rows[at] | {"quantity": name} for at, name in enumerate(_TESTS)]
        tables["validation_groups"] += [
            row | own
            for row, own in zip(
                tiers,
                as_rows(tier=list(range(1, len(tiers) + 1)), predicted=predicted),
                strict=True,
            )
        ]
        tables["targeting"] += [
            row | {"share": share, "gain": row["estimate"]}
            for row, share in zip(gains, SHARES, strict=True)
        ]
    return tables


def _medians(splits: Sequence[Quantity], inference: Inference) -> tuple[dict[str, Array], Array]:
    found = [inference.summarise(own) for own in splits]
    raw, se = np.array([own.raw for own in found]), np.array([own.se for own in found])
    reach = inference.pointwise * se
    each = {"estimate": raw, "se": se, "lower": raw - reach, "upper": raw + reach}
    each["p_value"] = inference.one_sided(ratio(raw, se))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # no split may have a slope
        predicted = np.nanmedian([own.known["predicted"] for own in splits], axis=0)
        return {name: np.nanmedian(values, axis=0) for name, values in each.items()}, predicted


def measure(study: Study, asked: ValidateOptions) -> Measurement:

    return measure_held_out(study, asked)


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:

    return held_out_rows(measurement, inference)
