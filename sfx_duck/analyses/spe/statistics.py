"""The statistics of `spe`: each population's curve of sorted effects, and its average effect."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.spe.bands import curve_bands
from sfx_duck.analyses.spe.curves import measure_curves
from sfx_duck.analyses.spe.options import SpeOptions
from sfx_duck.effects.average.robust_average import RobustAverage, robust_averages
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.implicate import Implicate
from sfx_duck.errors import listing
from sfx_duck.notes import Notes, warning
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity
from sfx_duck.uncertainty.robust import robust_columns

# An average's variance rests on few PSUs if so many could carry it, and they are this share of all.
_FEW_CARRIERS = 3
_SMALL_SHARE_OF_PSUS = 0.1
# For an effect that is itself a share of the baseline.
_NO_RELATIVE_CHANGE = dict.fromkeys(["relative", "relative_lower", "relative_upper"])


def measure(implicate: Implicate, asked: SpeOptions) -> Measurement:
    """Each population's `spe`, Q_b(u) for u in `us`, and its `ape`, the weighted mean effect.

    `robust` is the pair of that mean and the baseline, with errors of its own.
    """
    fitted = implicate.fitted
    curves = measure_curves(implicate, asked.us, fitted.summarised)
    means = {index: implicate.distribution.moments[index].mean for index in fitted.summarised}
    averages = robust_averages(fitted, means)
    quantities, notes = [], []
    for index, curve in zip(fitted.summarised, curves, strict=True):
        label, mean, robust = fitted.label(index), means[index], averages[index]
        labels = {"population": label}
        pair = np.array([[robust.average, robust.baseline]])
        quantities += [
            curve,
            Quantity("ape", mean[:, None], labels),
            Quantity("robust", pair, labels, details=robust.errors),
        ]
        empty_draws = int(np.isnan(mean).sum())
        if empty_draws:
            notes.append(
                warning(
                    f"{empty_draws:,} of {len(curve.values) - 1:,} draws gave population "
                    f"{label!r} no weight, and were left out for it."
                )
            )
    notes += _few_carriers_notes(fitted, averages)
    return Measurement(quantities, tuple(notes), recorded={"scale": fitted.options.scale})


def _few_carriers_notes(fitted: FittedSample, averages: Mapping[int, RobustAverage]) -> Notes:
    few = min(_FEW_CARRIERS, _SMALL_SHARE_OF_PSUS * fitted.draws.psus)
    labels = [fitted.label(index) for index in averages if averages[index].carriers < few]
    if not labels:
        return ()
    members = "clusters" if fitted.sample.roles.cluster else "rows"
    where = f" in {listing(labels)}" if len(fitted.populations) > 1 else ""
    few_carriers = warning(
        f"A few {members} decide how uncertain the average is{where}, as with rare large outcomes, "
        "a small arm or very unequal weights. Its robust interval allows for that, but may still "
        "be too narrow, and the other intervals more so. Cap the largest outcomes or weights, or "
        "use more data."
    )
    return (few_carriers,)


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:
    curve_rows, average_rows = [], []
    for curve, average, robust in measurement.side_by_side("spe", "ape", "robust"):
        curve_rows += _curve_rows(curve, inference)
        average_rows += _average_rows(average, robust, inference.for_kind("smooth"))
    if measurement.recorded["scale"] != "difference":
        average_rows = [row | _NO_RELATIVE_CHANGE for row in average_rows]
    return {"spe": curve_rows, "ape": average_rows}


def _curve_rows(curve: Quantity, inference: Inference) -> list[Row]:
    estimates, bands = curve_bands(curve, inference, rises=True)
    return as_rows(
        **curve.labels, se=estimates.se, imputation_share=estimates.imputation_share, **bands
    )


def _average_rows(average: Quantity, robust: Quantity, inference: Inference) -> list[Row]:
    """centre +- k * se, where k is the 1 - alpha quantile of the average's own z."""
    estimates = inference.summarise(average)
    reach = inference.uniform_critical(estimates.z) * estimates.se
    return as_rows(
        **average.labels,
        estimate=estimates.centre,
        se=estimates.se,
        imputation_share=estimates.imputation_share,
        lower=estimates.centre - reach,
        upper=estimates.centre + reach,
        **robust_columns(robust, inference.alpha),
    )
