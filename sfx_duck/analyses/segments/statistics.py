"""The statistics of `segments`: the effect in each level or range of each variable.

`cuts.py` makes the segments, `row_values.py` measures each row's effect, and `sums.py` adds those
up in every draw. `missed_events.py`, `thinness.py` and `inference.py` then give the intervals and
the test.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.segments import thinness
from sfx_duck.analyses.segments.cuts import Segmentation, edges_of, range_names, rows_to_cut_by
from sfx_duck.analyses.segments.inference import SegmentEstimates, equality_p_values
from sfx_duck.analyses.segments.missed_events import widened
from sfx_duck.analyses.segments.options import SegmentsOptions
from sfx_duck.analyses.segments.row_values import RowMeasure, plan_scoring
from sfx_duck.analyses.segments.sums import (
    Segmented,
    SegmentSums,
    changes_by_coefficients,
    sum_by_segment,
)
from sfx_duck.arrays import Array, ratio
from sfx_duck.columns import Column
from sfx_duck.effects.double_robustness import doubts_about_scores
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.implicate import Implicate
from sfx_duck.errors import OptionError, counted, listing
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.columns.roles import Roles
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable, stage_variables, traits, variable_columns
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity


class _SegmentDetails(NamedTuple):
    """The `details` of the quantity `segment`. Each is (segments,)."""

    share: Array
    predicted: Array
    mean_value: Array
    degrees: Array  # of freedom; NaN for a segment that is too thin


def measure(implicate: Implicate, asked: SegmentsOptions) -> Measurement:
    """For each population and variable: `segment` (the effects), `segment_baseline` and `range`."""
    fitted, roles = implicate.fitted, implicate.fitted.sample.roles
    columns = _chosen_columns(roles, asked.variables)
    staged = stage_variables(fitted.sample, columns, numeric=False)
    scoring = plan_scoring(staged.sample, fitted.options, asked.propensity)
    sample, is_scored = scoring.sample, scoring.assignment is not None

    totals = sample.totals
    row_measure = RowMeasure(
        fitted.effects,
        scoring.assignment,
        has_baseline=not sample.taus,
        is_binary=not totals.not_binary,
        mean_outcome=totals.outcome / totals.weight,
    )
    minus_lowest, highest = totals.outcome_range.values
    outcome_range = (-minus_lowest, highest)
    psus = None if sample.replicates else fitted.draws.psus
    populations = []
    for index in fitted.summarised:
        cuts = _cuts(implicate, sample, index, columns, staged.variables, asked.bins)
        population = sample.populations[index]
        populations.append(Segmented(population, cuts, row_measure, outcome_range, psus))
    changes = {} if is_scored else changes_by_coefficients(sample.rows, populations, fitted)

    times = {column.name for column in columns if column.is_time}
    quantities = []
    for segmented, cut, sums in sum_by_segment(sample.rows, populations, fitted.draws):
        labels = _labels(segmented.population.label, cut)
        quantities += _effect_and_baseline(sums, changes.get(cut), fitted, labels)
        quantities.append(_range(sums, labels | {"is_time": cut.variable.name in times}))

    doubts: Notes = ()
    if scoring.assignment is not None:
        doubts = doubts_about_scores(fitted, sample, scoring.assignment)
    notes = _outcome_warning(roles, columns) + staged.notes + scoring.notes + doubts
    notes += _thin_notes(quantities, is_scored)
    recorded = {
        "variables": staged.definitions,
        "traits": traits(roles, columns),
        "propensity": scoring.propensity,
        "rows_trimmed": scoring.rows_trimmed,
        "scores_in_doubt": bool(doubts),
        "scale": fitted.options.scale,
    }
    return Measurement(quantities, notes, recorded=recorded)


def _chosen_columns(roles: Roles, variables: Any) -> list[Column]:
    """Those that the user named, or else the model's traits."""
    columns = variable_columns(roles, variables)
    if variables is not None:
        return columns
    trait_names = traits(roles, columns)
    if not trait_names:
        raise OptionError(
            f"The formula has no column but the outcome and {roles.var.name!r} to cut into "
            "segments. Name some, as in variables=['age', 'region']."
        )
    return [column for column in columns if column.name in trait_names]


def _cuts(
    implicate: Implicate,
    sample: Sample,
    index: int,
    columns: Sequence[Column],
    variables: Sequence[Variable],
    bins: int,
) -> list[Segmentation]:
    """A population's cut of each variable. All implicates use the first one's edges."""

    def choose_edges() -> list[Array | None]:
        rows = rows_to_cut_by(sample, index)
        return [edges_of(variable, rows, bins) for variable in variables]

    # A pilot follows how the rows are staged.
    key = ("segment edges", index, tuple(columns), bins, sample.is_aggregated)
    return list(map(Segmentation, variables, implicate.shared_choice(key, choose_edges)))


def _labels(population: str, cut: Segmentation) -> dict[str, Any]:
    """In the table `draws`, a number's segment goes by the `value` at which it was cut above."""
    labels: dict[str, Any] = {"population": population, "variable": cut.variable.name}
    if cut.edges is None:
        return labels | {"level": cut.variable.levels}
    return labels | {"value": [*cut.edges.tolist(), np.inf]}


def _effect_and_baseline(
    sums: SegmentSums, changes: Array | None, fitted: FittedSample, labels: dict[str, Any]
) -> list[Quantity]:
    """Their means in every draw. `changes` are given where the effects are the model's own."""
    cells = len(sums.weight)
    by_psu = sums.by_psu
    stacked = np.vstack([by_psu.weight, by_psu.effect, by_psu.baseline])
    in_draws = fitted.draws.combine(stacked)
    weight, *totals = np.split(in_draws, 3, axis=1)
    means = ratio(np.stack(totals), weight)
    if changes is None:
        scores = Quantity("scores", means[0, :, :-1], {})
        se = _inference_of_scores(fitted.inference).summarise(scores).se
        missed = sums.missed_variance(is_binary=not fitted.totals.not_binary)
        means[0, :, :-1] = widened(scores.values, se, missed)
        degrees = thinness.degrees_of_scores(sums, fitted.effects.estimand.is_relative)
    else:
        means += ratio(changes, sums.weight)
        degrees = thinness.degrees_of_predictions(sums)
    effect, baseline = means[..., :-1]

    segment_weights = sums.weight[:-1]
    values = np.full(cells, np.nan) if sums.value is None else sums.value
    details = _SegmentDetails(
        share=np.nan_to_num(ratio(segment_weights, segment_weights.sum())),
        predicted=ratio(sums.predicted[:-1], segment_weights) if changes is None else effect[0],
        mean_value=ratio(values[:-1], segment_weights),
        degrees=degrees,
    )
    return [
        Quantity("segment", effect, labels, details=details),
        Quantity("segment_baseline", baseline, labels),
    ]


def _inference_of_scores(inference: Inference) -> Inference:
    """By root mean squares: under heavy tails, an interquartile range of draws is too small."""
    return replace(inference.for_kind("smooth"), is_survey=True)


def _range(sums: SegmentSums, labels: dict[str, Any]) -> Quantity:
    """Minus each segment's smallest value, and then each one's largest. A factor has none."""
    ends = np.zeros(0) if sums.ranges is None else sums.ranges.values[:, :-1].ravel()
    return Quantity("range", ends[None], labels, is_stored=False)


def _outcome_warning(roles: Roles, columns: Sequence[Column]) -> Notes:
    trait_names = traits(roles, columns)
    of_outcome = []
    for column in columns:
        if column.name not in trait_names and set(column.reads) != set(roles.var.reads):
            of_outcome.append(column.name)
    if not of_outcome:
        return ()
    return (
        warning(
            f"The segments of {listing(of_outcome)} are chosen by the outcome, so their estimates "
            f"are not effects. Use variables that {roles.var.name!r} cannot have changed."
        ),
    )


def _thin_notes(quantities: Sequence[Quantity], is_scored: bool) -> Notes:
    thin = total = 0
    for quantity in quantities:
        if quantity.details is not None:
            degrees = quantity.details.degrees[quantity.details.share > 0]
            thin += int(np.isnan(degrees).sum())
            total += len(degrees)
    if not thin:
        return ()
    needs = f"{thinness.FEWEST_ROWS} rows and {thinness.FEWEST_PSUS} of any clusters"
    if is_scored:
        needs += " at each value of var, and outcomes that vary"
    text = (
        f"Too thin for an interval or a test: {thin:,} of {counted(total, 'segment')}. A segment "
        f"needs {needs}. Use fewer bins, or merge levels with an expression."
    )
    return (Note(text, is_warning=thin == total),)


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:
    """A row for each segment that is not empty."""
    if measurement.recorded["propensity"] is None:
        inference = inference.for_kind("smooth")
    else:
        inference = _inference_of_scores(inference)

    by_population: dict[str, list[tuple[SegmentEstimates, Quantity]]] = {}
    for effect, baseline, ends in measurement.side_by_side("segment", "segment_baseline", "range"):
        estimates = SegmentEstimates.of(effect, baseline, effect.details.degrees, inference)
        by_population.setdefault(effect.labels["population"], []).append((estimates, ends))

    is_difference = measurement.recorded["scale"] == "difference"
    rows = []
    for variables in by_population.values():
        p_values = equality_p_values([estimates for estimates, _ in variables])
        for (estimates, ends), p_value in zip(variables, p_values, strict=True):
            rows += _variable_rows(estimates, ends, p_value, with_relative=is_difference)
    return {"segments": rows}


def _variable_rows(
    estimates: SegmentEstimates, ends: Quantity, p_equal: float, with_relative: bool
) -> list[Row]:
    labels, details = ends.labels, estimates.effect.details
    kept = np.flatnonzero(details.share > 0)
    if not len(kept):
        return []
    by_segment = {"share": details.share, "predicted": details.predicted}
    by_segment |= estimates.columns(with_relative)
    columns: dict[str, Any] = {name: values[kept] for name, values in by_segment.items()}
    if "level" in labels:
        columns["level"] = [labels["level"][segment] for segment in kept]
    else:
        widest = ends.values if ends.implicates is None else ends.implicates.max(axis=0)
        minus_smallest, largest = widest.reshape(2, -1)[:, kept]
        columns["level"] = range_names(-minus_smallest, largest, labels["is_time"])
        columns["from_value"], columns["to_value"] = -minus_smallest, largest
        # Rounding must not move the mean of one value off that value.
        columns["mean_value"] = np.clip(details.mean_value[kept], -minus_smallest, largest)
    return as_rows(
        population=labels["population"], variable=labels["variable"], p_equal=p_equal, **columns
    )
