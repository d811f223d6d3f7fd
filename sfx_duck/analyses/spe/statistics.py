"""The statistics of `spe`: each population's curve of sorted effects, and its average effect."""

from __future__ import annotations

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.spe.bands import curve_bands
from sfx_duck.analyses.spe.curves import measure_curves
from sfx_duck.analyses.spe.options import SpeOptions
from sfx_duck.effects.implicate import Implicate
from sfx_duck.notes import warning
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity


def measure(implicate: Implicate, asked: SpeOptions) -> Measurement:
    """Each population's `spe`, Q_b(u) for u in `us`, and its `ape`, the weighted mean effect."""
    fitted = implicate.fitted
    curves = measure_curves(implicate, asked.us, fitted.summarised)
    quantities, notes = [], []
    for index, curve in zip(fitted.summarised, curves, strict=True):
        label = fitted.label(index)
        mean = implicate.distribution.moments[index].mean
        quantities += [curve, Quantity("ape", mean[:, None], {"population": label})]
        empty_draws = int(np.isnan(mean).sum())
        if empty_draws:
            notes.append(
                warning(
                    f"{empty_draws:,} of {len(curve.values) - 1:,} draws gave population "
                    f"{label!r} no weight, and were left out for it."
                )
            )
    return Measurement(quantities, tuple(notes))


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:
    curve_rows, average_rows = [], []
    for curve, average in measurement.side_by_side("spe", "ape"):
        curve_rows += _curve_rows(curve, inference)
        average_rows += _average_rows(average, inference.for_kind("smooth"))
    return {"spe": curve_rows, "ape": average_rows}


def _curve_rows(curve: Quantity, inference: Inference) -> list[Row]:
    estimates, bands = curve_bands(curve, inference, rises=True)
    return as_rows(
        **curve.labels, se=estimates.se, imputation_share=estimates.imputation_share, **bands
    )


def _average_rows(average: Quantity, inference: Inference) -> list[Row]:
    """centre +- k * se, where k is the 1 - alpha quantile of the average's own z."""
    estimates = inference.summarise(average)
    reach = inference.uniform_critical(estimates.z) * estimates.se
    robust_reach = inference.pointwise_critical * estimates.se
    statistics = np.abs(estimates.raw) / np.where(estimates.se > 0, estimates.se, np.nan)
    return as_rows(
        **average.labels,
        estimate=estimates.centre,
        se=estimates.se,
        imputation_share=estimates.imputation_share,
        lower=estimates.centre - reach,
        upper=estimates.centre + reach,
        plain=estimates.raw,
        robust_lower=estimates.raw - robust_reach,
        robust_upper=estimates.raw + robust_reach,
        p_value=2 * inference.one_sided_p_values(statistics),
        baseline=None,
        relative=None,
        relative_lower=None,
        relative_upper=None,
    )
