"""From a source and options to a study, step by step."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sfx_duck.effects.fitted import Study
from sfx_duck.engine.base import Engine
from sfx_duck.models.model import Model
from sfx_duck.notes import Note
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.implicates import each_implicate
from sfx_duck.sample.planning import plan_sample
from sfx_duck.sample.populations import large_enough
from sfx_duck.sample.resampling.draws import degrees_of_freedom, make_draws
from sfx_duck.sample.sample import Sample
from sfx_duck.uncertainty.inference import Inference


def fit_study(formula: str, engine: Engine, model: Model, options: FitOptions) -> Study:
    began, of_source = time.perf_counter(), tuple(map(Note, engine.source.notes))
    plan, of_plan = plan_sample(formula, engine, options, model.choose_refit)
    of_expressions = tuple(note for column in plan.roles.used for note in column.notes)
    studies: list[Study] = []
    selections = each_implicate(plan.selection)
    for selection in selections:
        with engine.workers.showing("Reading", 2):
            sample = Sample.read(replace(plan, selection=selection))
            summarised, of_sizes = large_enough(sample.populations, sample.totals.population_rows)
            draws = studies[0].draws if studies else make_draws(sample, options)
        fitted = model.fit(sample, draws)
        inference = (
            studies[0].inference
            if studies
            else Inference.for_design(options, draws, degrees_of_freedom(sample, options))
        )
        study = Study(
            formula=formula,
            options=options,
            sample=sample.without_caches() if len(selections) > 1 else sample,
            summarised=summarised,
            draws=draws,
            model=model,
            effects=fitted.effects,
            aliased=fitted.aliased,
            inference=inference,
            notes=of_source + of_expressions + model.notes + of_plan + of_sizes + fitted.notes,
            seconds=time.perf_counter() - began,
        )
        studies.append(study)
        del sample  # before the next implicate is read
    return _together(studies) if len(studies) > 1 else studies[0]


def _together(studies: Sequence[Study]) -> Study:
    summarised = sorted(set.intersection(*(set(own.summarised) for own in studies)))
    shared: dict[str, Any] = {
        "summarised": summarised,
        "aliased": sorted({at for own in studies for at in own.aliased}),
        "notes": tuple(note for own in studies for note in own.notes),
        "seconds": studies[-1].seconds,
        "implicate_coefficients": np.array([own.effects.beta[0] for own in studies]),
        "settled": {},
    }
    first, *others = (replace(own, **shared) for own in studies)
    return replace(first, others=others)
