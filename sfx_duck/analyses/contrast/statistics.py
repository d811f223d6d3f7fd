"""The statistics of `contrast`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.contrast.options import ContrastOptions
from sfx_duck.analyses.measurement import Measurement
from sfx_duck.analyses.spe.statistics import gap_rows, measure_gaps
from sfx_duck.columns import level_name
from sfx_duck.effects.fitted import Study
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.uncertainty.inference import Inference


def measure(study: Study, asked: ContrastOptions) -> Measurement:

    first, second = _population(study, asked.a), _population(study, asked.b)
    if first == second:
        raise OptionError(f"contrast needs two different populations, not {asked.a!r} twice.")
    labels = [study.label(first), study.label(second)]
    return replace(measure_gaps(study, first, second, asked.us), recorded={"contrast": labels})


def _population(study: Study, label: Any) -> int:
    """By its label, or under `by` by its value alone."""
    labels, name = [population.label for population in study.populations], level_name(label)
    ending = " IS NULL" if label is None else f"={name}"
    found = (
        [labels.index(name)]
        if name in labels
        else [at for at, own in enumerate(labels) if own.endswith(ending)]
    )
    if len(found) != 1:
        advice = (
            suggestion(name, labels)
            if len(labels) > 1
            else "Give fit several with subgroup={label: predicate} or by=."
        )
        raise OptionError(f"There is no one population {label!r}. {advice}")
    if found[0] not in study.summarised:
        raise OptionError(f"Population {label!r} is too small to summarise. Choose another.")
    return found[0]


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:

    ((curve, average),) = measurement.named("spe_contrast", "ape_contrast")
    return {"spe_contrast": gap_rows(curve, inference) + gap_rows(average, inference)}
