"""The statistics of `ca`: the two groups' means, or their distribution functions."""

from __future__ import annotations

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.ca.cdf_bands import cdf_rows
from sfx_duck.analyses.ca.cdfs import measure_cdfs
from sfx_duck.analyses.ca.means import mean_rows, measure_means
from sfx_duck.analyses.ca.options import CaOptions
from sfx_duck.analyses.classification import classify
from sfx_duck.analyses.measurement import Measurement
from sfx_duck.effects.implicate import Implicate
from sfx_duck.uncertainty.inference import Inference


def measure(implicate: Implicate, asked: CaOptions) -> Measurement:
    if asked.interest == "moment":
        return measure_means(implicate, classify(implicate, asked.u, asked.variables))
    classification = classify(implicate, asked.u, asked.variables, numeric=True, allows_text=False)
    return measure_cdfs(implicate, classification, asked.grid)


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:
    """The table that `interest` did not ask for has no rows."""
    return {
        "ca_moments": mean_rows(measurement, inference),
        "ca_dist": cdf_rows(measurement, inference),
    }
