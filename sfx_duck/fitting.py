"""From a source and options to a fitted study, step by step."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from sfx_duck import limits
from sfx_duck.analyses.inference import Inference
from sfx_duck.analyses.study import Study, Units
from sfx_duck.engine.base import Engine
from sfx_duck.engine.multipliers import multipliers
from sfx_duck.errors import DataError, OptionError, counted
from sfx_duck.formula.layout import Layout
from sfx_duck.formula.syntax import label
from sfx_duck.models.effects import Effects
from sfx_duck.models.estimate import (
    choose_refit,
    estimate_mean,
    estimate_quantiles,
    identified_basis,
)
from sfx_duck.models.families import Family
from sfx_duck.models.mean_model import MeanModel
from sfx_duck.options import Options
from sfx_duck.sample.design import Design
from sfx_duck.sample.draws import Draws, Multipliers, Replicates
from sfx_duck.sample.frame import Frame
from sfx_duck.sample.missing import Completeness, count_if, drop_incomplete
from sfx_duck.sample.populations import read_populations
from sfx_duck.sample.request import Request, check_row_id, read_request
from sfx_duck.sample.resampling import Resampling
from sfx_duck.sample.sample import Recipe, Sample
from sfx_duck.sample.treatment import Treatment, read_treatment
from sfx_duck.sample.weights import Weights, check_weights
from sfx_duck.sqltext import balanced

SMALLEST_POPULATION = 5


@dataclass(frozen=True)
class Fitted:
    formula: str
    options: Options
    request: Request
    design: Design
    treatment: Treatment
    rows: Completeness
    weights: Weights
    aliased: list[int]
    study: Study
    notes: list[str]
    seconds: float

    @property
    def frame(self) -> Frame:
        return self.study.sample.recipe.frame


def fit_study(formula: str, engine: Engine, family: Family, options: Options) -> Fitted:
    began, notes = time.perf_counter(), list(engine.source.notes)
    if family.name == "NegativeBinomial" and isinstance(options.method, str):
        notes.append(
            "The dispersion is fixed at 1, not estimated. For another, pass statsmodels' "
            "NegativeBinomial(alpha=...) as the method."
        )
    frame = Frame(engine)
    request = read_request(formula, frame, options)
    engine.settle(keyed=request.row_id is not None)
    rows = drop_incomplete(frame, request.needed, notes)
    if request.row_id is not None:
        check_row_id(frame, request.row_id)
    weights = check_weights(frame, request.weights, notes)
    design = Design(request.formula, request.columns, frame, notes)
    treatment = read_treatment(
        frame, request.var, design.levels.get(request.var.name), options, rows
    )
    layout = design.layout(treatment)
    refit = _refit(frame, request, layout, rows.used, options, notes)
    with engine.workers.stage("Reading", 2):
        sample = _stage(frame, request, design, layout, weights, rows, refit, options, notes)
        summarised = _summarised(sample, notes)
        family.check_outcome(label(request.formula.outcome), sample.census)
        basis = identified_basis(sample, request.var.name, notes)
        draws = _draws(sample, options)
    if options.taus:
        with engine.workers.stage("Fitting", 1):
            beta = estimate_quantiles(sample, basis, draws, options.taus, refit, notes)
        effects = Effects(family, beta, list(layout.changed))
    else:
        resampling = sample.recipe.resampling
        is_clustered = resampling is not None and bool(request.cluster)
        model = MeanModel(family, basis)
        effects = estimate_mean(sample, model, draws, refit, is_clustered, notes)
    freedom = sample.recipe.resampling.degrees_of_freedom if sample.recipe.resampling else None
    study = Study(
        sample,
        Units(effects, draws),
        Inference.for_design(options, draws.count, freedom),
        refit == "linear",
        summarised,
    )
    aliased = np.setdiff1d(np.arange(basis.columns), basis.kept).tolist()
    seconds = time.perf_counter() - began
    return Fitted(
        formula, options, request, design, treatment, rows, weights, aliased, study, notes, seconds
    )


def _refit(
    frame: Frame, request: Request, layout: Layout, rows: int, options: Options, notes: list[str]
) -> str:
    draws, columns = len(request.replicates) or options.draws, len(layout.names)
    _check_room(draws * len(options.taus or [0]) * columns, "draws, taus and design columns")
    if options.taus and request.replicates and options.refit != "linear":
        negative = balanced("OR", [f"{column.number} < 0" for column in request.replicates])
        if frame.aggregate([count_if(negative)])[0]:
            if options.refit == "exact":
                raise OptionError(
                    "Quantile regression has no exact fit under negative replicate weights. "
                    "Use refit='linear'."
                )
            notes.append("Some replicate weights are negative, so refit='linear' was used.")
            return "linear"
    return (
        choose_refit(rows, columns, options.taus, draws)
        if options.refit == "auto"
        else options.refit
    )


def _check_room(values: int, what: str) -> None:
    if values > limits.STORED_DRAW_VALUES:
        raise OptionError(
            f"The product of {what} is {values:,}; the limit is {limits.STORED_DRAW_VALUES:,}. "
            "Use fewer draws."
        )


def _stage(
    frame: Frame,
    request: Request,
    design: Design,
    layout: Layout,
    weights: Weights,
    rows: Completeness,
    refit: str,
    options: Options,
    notes: list[str],
) -> Sample:
    staged, resampling = design.staged, None
    populations = read_populations(frame, request.subgroups, request.by, staged)
    if not request.replicates:
        resampling = Resampling(
            frame, request.cluster, request.strata, rows.used, refit, options, notes
        )
        _check_room(resampling.units * options.draws, "draws and resampling units")
    elif request.weights is None and options.replicate_type != "bootstrap":
        notes.append("No weights were given, so the replicates are compared with equal weights.")
    recipe = Recipe(
        frame=frame,
        layout=layout,
        key=request.key,
        weight=weights.scaled(request.weights) if request.weights else None,
        replicates=tuple(
            staged.add(weights.scaled(column), f"The replicate weight {column.name!r}")
            for column in request.replicates
        ),
        resampling=resampling,
        rows=rows.used,
        taus=len(options.taus or [0]),
    )
    return Sample(recipe, staged, populations)


def _summarised(sample: Sample, notes: list[str]) -> list[int]:
    sizes = sample.census.population_rows
    small = [at for at, size in enumerate(sizes) if size < SMALLEST_POPULATION]
    found = ", ".join(f"{sample.populations[at].label!r} has {sizes[at]}" for at in small[:20])
    if len(small) == len(sizes):
        if len(sizes) > 1:
            raise DataError(
                f"No population has {SMALLEST_POPULATION} rows: {found}. Use wider groups."
            )
        what = "table" if sample.populations[0].predicate is None else "subgroup"
        raise DataError(
            f"The {what} {'is empty' if not sizes[0] else 'is too small'}: it has "
            f"{counted(int(sizes[0]), 'complete row')} of positive weight, and needs "
            f"{SMALLEST_POPULATION}. Check its condition, and the spelling of values in it."
        )
    if small:
        more = f", and {len(small) - 20} more" if len(small) > 20 else ""
        notes.append(
            f"Populations of fewer than {SMALLEST_POPULATION} rows are too small to summarise, "
            f"and are left out: {found}{more}."
        )
    return [at for at in range(len(sizes)) if at not in small]


def _draws(sample: Sample, options: Options) -> Draws:
    resampling = sample.recipe.resampling
    if resampling is None:
        return Replicates(sample.recipe.replicates)
    kind = options.bootstrap if resampling.plan is None else "rao_wu"
    return Multipliers(
        multipliers(
            kind,
            resampling.units,
            options.draws,
            options.seed,
            sample.rows.workers,
            resampling.plan,
        )
    )
