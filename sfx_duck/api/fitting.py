"""From a source and options to a fitted model with its draws, step by step."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sfx_duck.api.chosen_rows import choose_rows
from sfx_duck.effects.fitted_data import MOST_CACHED_COMPARISONS, FittedData
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.outcomes.questions import ask_outcomes
from sfx_duck.effects.ratios import check_ratios, check_scale
from sfx_duck.engine.base import Engine
from sfx_duck.models.flexible.controls import with_flexible_controls
from sfx_duck.models.model import Model
from sfx_duck.notes import Note, Notes
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.adoption import staged_panel, staggered_adoption
from sfx_duck.sample.implicates import each_implicate
from sfx_duck.sample.planning import plan_sample
from sfx_duck.sample.populations import large_enough
from sfx_duck.sample.resampling.draws import degrees_of_freedom, make_draws
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.staging import SamplePlan
from sfx_duck.uncertainty.inference import Inference


def fit_data(
    formula: str, engine: Engine, model: Model, options: FitOptions, variables: Any = None
) -> FittedData:
    """Plan the sample, and then read and fit each implicate. Without imputations there is one."""
    began = time.perf_counter()
    notes = [Note(text) for text in engine.source.notes]
    options, where_notes = choose_rows(engine, options)
    notes += where_notes
    plan, plan_notes = plan_sample(formula, engine, options, model.choose_refit, variables)
    check_scale(plan, options.scale)
    for column in plan.roles.used:
        notes += column.notes
    notes += [*model.notes, *plan_notes]
    if options.controls == "flexible":
        with engine.workers.progress_stage("Choosing controls", 2):
            plan, controls_note = with_flexible_controls(plan)
        notes.append(controls_note)

    selections = each_implicate(plan.selection)
    by_implicate: list[list[FittedSample]] = []  # and within that, by comparison
    for selection in selections:
        first = by_implicate[0][0] if by_implicate else None
        by_comparison, fit_notes = _fit_implicate(
            replace(plan, selection=selection), model, options, first
        )
        if len(selections) > 1:  # before the next implicate is read
            by_comparison = [fitted.without_caches() for fitted in by_comparison]
        by_implicate.append(by_comparison)
        notes += fit_notes

    comparisons = []
    for implicates in zip(*by_implicate, strict=True):
        comparisons.append(_with_outcome_test(formula, model, implicates, tuple(notes)))
    seconds = time.perf_counter() - began
    return replace(comparisons[0], seconds=seconds, later_comparisons=comparisons[1:])


def _fit_implicate(
    plan: SamplePlan,
    model: Model,
    options: FitOptions,
    first: FittedSample | None,
) -> tuple[list[FittedSample], Notes]:
    """One for each comparison. Later implicates take their draws and inference from the `first`."""
    with plan.engine.workers.progress_stage("Reading", 2):
        sample = Sample.read(plan)
        summarised, size_notes = large_enough(sample.populations, sample.totals.population_rows)
        draws = make_draws(sample, options) if first is None else first.draws
    fits = model.fit(sample, draws)
    if first is None:
        inference = Inference.for_design(options, draws, degrees_of_freedom(sample, options))
    else:
        inference = first.inference
    panel = staged_panel(sample)
    by_comparison = []
    for estimated in fits:
        fitted = FittedSample(
            options=options,
            sample=estimated.sample,
            summarised=summarised,
            draws=draws,
            effects=estimated.effects,
            inference=inference,
            within=estimated.within,
            basis=estimated.basis,
            panel=panel,
            adoption=None if panel is None else staggered_adoption(estimated.sample, panel),
        )
        with estimated.sample.treatment.named_in_errors():
            check_ratios(_for_one_use(fitted))
        by_comparison.append(fitted)
    return by_comparison, size_notes + fits[0].notes


def _with_outcome_test(
    formula: str, model: Model, implicates: Sequence[FittedSample], notes: Notes
) -> FittedData:
    """One comparison's fit, once the outcomes have been asked whether its effect differs."""
    if len(implicates) > 1:
        implicates = _ready_for_pooling(implicates)
    with implicates[0].workers.progress_stage("Testing the outcomes", len(implicates)):
        outcome_test = ask_outcomes([_for_one_use(fitted) for fitted in implicates])
    aliased: set[int] = set()
    for fitted in implicates:
        aliased.update(fitted.basis.dropped)
    return FittedData(
        formula=formula,
        model=model,
        fitted_samples=implicates,
        aliased=sorted(aliased),
        p_outcomes=outcome_test.p_value,
        notes=(*notes, *outcome_test.notes),
    )


def _for_one_use(fitted: FittedSample) -> FittedSample:
    """Among many comparisons, a copy whose caches do not stay."""
    if fitted.sample.treatment.comparison_count > MOST_CACHED_COMPARISONS:
        return fitted.afresh()
    return fitted


def _ready_for_pooling(fitted_samples: Sequence[FittedSample]) -> list[FittedSample]:
    """Each summarises the populations that are large enough in all, and knows all estimates."""
    summarised = set(fitted_samples[0].summarised)
    for fitted in fitted_samples[1:]:
        summarised &= set(fitted.summarised)
    coefficients = np.array([fitted.effects.beta[0] for fitted in fitted_samples])
    return [
        replace(fitted, summarised=sorted(summarised), implicate_coefficients=coefficients)
        for fitted in fitted_samples
    ]
