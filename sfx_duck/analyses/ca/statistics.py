"""The statistics of `ca`."""

from __future__ import annotations

import functools

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.ca.cdfs import cdf_rows, measure_cdfs
from sfx_duck.analyses.ca.means import mean_rows, measure_means
from sfx_duck.analyses.ca.options import CaOptions
from sfx_duck.analyses.classification import classify
from sfx_duck.analyses.measurement import Measurement
from sfx_duck.effects.fitted import Study
from sfx_duck.uncertainty.inference import Inference


def measure(study: Study, asked: CaOptions) -> Measurement:

    if asked.interest == "moment":
        return classify(study, asked.u, asked.variables, measure_means)
    measure = functools.partial(measure_cdfs, grid=asked.grid)
    return classify(study, asked.u, asked.variables, measure, numeric=True, allows_text=False)


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:

    return {
        "ca_moments": mean_rows(measurement, inference),
        "ca_dist": cdf_rows(measurement, inference),
    }
