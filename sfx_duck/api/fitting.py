"""From a source and options to a fitted model with its draws, step by step."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfx_duck.api.chosen_rows import choose_rows
from sfx_duck.effects.fitted_data import FittedData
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


def fit_data(formula: str, engine: Engine, model: Model, options: FitOptions) -> FittedData:
    """Plan the sample, and then read and fit each implicate. Without imputations there is one."""
    began = time.perf_counter()
    notes = [Note(text) for text in engine.source.notes]
    options, where_notes = choose_rows(engine, options)
    notes += where_notes
    plan, plan_notes = plan_sample(formula, engine, options, model.choose_refit)
    check_scale(plan, options.scale)
    for column in plan.roles.used:
        notes += column.notes
    notes += [*model.notes, *plan_notes]
    if options.controls == "flexible":
        with engine.workers.progress_stage("Choosing controls", 2):
            plan, controls_note = with_flexible_controls(plan)
        notes.append(controls_note)

    selections = each_implicate(plan.selection)
    is_imputed = len(selections) > 1
    fitted_samples: list[FittedSample] = []
    aliased: set[int] = set()
    for selection in selections:
        first = fitted_samples[0] if fitted_samples else None
        fitted, fit_notes = _fit_implicate(
            replace(plan, selection=selection), model, options, first
        )
        if is_imputed:
            fitted = fitted.without_caches()  # before the next implicate is read
        fitted_samples.append(fitted)
        aliased.update(fitted.basis.dropped)
        notes += fit_notes
    if is_imputed:
        fitted_samples = _ready_for_pooling(fitted_samples)
    with engine.workers.progress_stage("Testing the outcomes", len(selections)):
        outcome_test = ask_outcomes(fitted_samples)

    return FittedData(
        formula=formula,
        model=model,
        fitted_samples=fitted_samples,
        aliased=sorted(aliased),
        p_outcomes=outcome_test.p_value,
        notes=(*notes, *outcome_test.notes),
        seconds=time.perf_counter() - began,
    )


def _fit_implicate(
    plan: SamplePlan,
    model: Model,
    options: FitOptions,
    first: FittedSample | None,
) -> tuple[FittedSample, Notes]:
    """Later implicates take their draws and their inference from the `first`."""
    with plan.engine.workers.progress_stage("Reading", 2):
        sample = Sample.read(plan)
        summarised, size_notes = large_enough(sample.populations, sample.totals.population_rows)
        draws = make_draws(sample, options) if first is None else first.draws
    estimated = model.fit(sample, draws)
    if first is None:
        inference = Inference.for_design(options, draws, degrees_of_freedom(sample, options))
    else:
        inference = first.inference
    panel = staged_panel(sample)
    fitted = FittedSample(
        options=options,
        sample=sample,
        summarised=summarised,
        draws=draws,
        effects=estimated.effects,
        inference=inference,
        within=estimated.within,
        basis=estimated.basis,
        panel=panel,
        adoption=None if panel is None else staggered_adoption(sample, panel),
    )
    check_ratios(fitted)
    return fitted, size_notes + estimated.notes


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
