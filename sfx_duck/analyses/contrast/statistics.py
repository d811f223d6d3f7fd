"""The statistics of `contrast`: one population's curve and average effect, minus another's.

Both are taken under the same draws, so their errors partly cancel. A difference of two curves need
not rise, so its bands are not sorted.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.contrast.options import ContrastOptions
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.spe.bands import curve_bands
from sfx_duck.analyses.spe.curves import CurveDetails, measure_curves
from sfx_duck.arrays import Array
from sfx_duck.columns import level_name
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.implicate import Implicate
from sfx_duck.effects.quantiles import TIE_TOLERANCE
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Estimates, Quantity


def measure(implicate: Implicate, asked: ContrastOptions) -> Measurement:
    """`spe_contrast`, which is (draws + 1, us), and `ape_contrast`, which is (draws + 1, 1)."""
    fitted = implicate.fitted
    first = _find_population(fitted, asked.a)
    second = _find_population(fitted, asked.b)
    if first == second:
        raise OptionError(f"contrast needs two different populations, not {asked.a!r} twice.")

    first_curve, second_curve = measure_curves(implicate, asked.us, [first, second])
    moments = implicate.distribution.moments
    size = max(np.abs(first_curve.values[0]).max(), np.abs(second_curve.values[0]).max())
    labels = {"population": fitted.label(first), "minus_population": fitted.label(second)}
    curve = Quantity(
        "spe_contrast",
        _difference(first_curve.values, second_curve.values, size),
        {**labels, "u": asked.us},
        size,
        _details_of_difference(first_curve.details, second_curve.details),
    )
    average = Quantity(
        "ape_contrast",
        _difference(moments[first].mean[:, None], moments[second].mean[:, None], size),
        {**labels, "u": None},
        size,
    )
    return Measurement([curve, average], recorded={"contrast": list(labels.values())})


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:
    ((curve, average),) = measurement.side_by_side("spe_contrast", "ape_contrast")
    estimates, bands = curve_bands(curve, inference, rises=False)
    rows = _rows("spe", curve, estimates, bands, inference.for_kind("curves"))

    smooth = inference.for_kind("smooth")
    estimates = smooth.summarise(average)
    bands = smooth.bands(estimates)
    # A single number has one interval, which fills the columns of all three bands.
    bands["pointwise_lower"] = bands["robust_lower"] = bands["uniform_lower"]
    bands["pointwise_upper"] = bands["robust_upper"] = bands["uniform_upper"]
    rows += _rows("ape", average, estimates, bands, smooth)
    return {"spe_contrast": rows}


def _find_population(fitted: FittedSample, given: Any) -> int:
    """The index of the population with this label or, under `by`, with this value."""
    labels = [population.label for population in fitted.populations]
    name = level_name(given)
    if name in labels:
        matches = [labels.index(name)]
    else:
        ending = " IS NULL" if given is None else f"={name}"
        matches = [index for index, label in enumerate(labels) if label.endswith(ending)]

    if len(matches) != 1:
        if len(labels) > 1:
            advice = suggestion(name, labels)
        else:
            advice = "Give fit several with subgroup={label: predicate} or by=."
        raise OptionError(f"There is no one population {given!r}. {advice}")
    if matches[0] not in fitted.summarised:
        raise OptionError(f"Population {given!r} is too small to summarise. Choose another.")
    return matches[0]


def _difference(first: Array, second: Array, size: float) -> Array:
    """With 0 where it is only the rounding error of effects of this size."""
    difference = first - second
    return np.where(np.abs(difference) <= TIE_TOLERANCE * size, 0, difference)


def _details_of_difference(first: CurveDetails, second: CurveDetails) -> CurveDetails:
    """It jumps where either curve does, and has a bias for each pair of their sparser models."""
    paired_biases = first.biases[:, None] - second.biases
    return CurveDetails(
        is_jump=first.is_jump | second.is_jump,
        biases=paired_biases.reshape(-1, len(first.is_jump)),
    )


def _rows(
    kind: str,
    difference: Quantity,
    estimates: Estimates,
    bands: dict[str, Array],
    inference: Inference,
) -> list[Row]:
    """`p_joint` tests that all differences are zero, by the largest |difference| / se."""
    largest_statistic = np.fmax.reduce(estimates.statistics, keepdims=True)
    return as_rows(
        **difference.labels,
        quantity=kind,
        se=estimates.se,
        imputation_share=estimates.imputation_share,
        **bands,
        plain=estimates.raw,
        p_pointwise=inference.pointwise_p_values(estimates),
        p_joint=inference.joint_p_values(estimates.z, largest_statistic)[0],
    )
