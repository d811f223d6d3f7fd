"""Are several estimates all equal?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity


def equality_p_value(quantity: Quantity, inference: Inference) -> float | None:
    """By the largest |t| of the k numbers' distances from their mean. None if none has an error.

    The mean weighs them by their precision, so that one noisy number does not blur the others.
    """
    inference = replace(inference.for_kind("smooth"), bias_correct=False)
    se = inference.summarise(quantity).se
    precisions = se**-2.0 if (se > 0).all() else np.ones(len(se))

    def from_mean(values: Array) -> Array:
        # A draw may leave a population without weight. It then adds no deviation to the mean.
        filled = np.where(np.isnan(values), values[..., :1, :], values)
        return values - np.average(filled, -1, precisions)[..., None]

    distances = replace(
        quantity,
        values=from_mean(quantity.values),
        implicates=None if quantity.implicates is None else from_mean(quantity.implicates),
        size=np.nanmax(np.abs(quantity.values)),
    )
    estimates = inference.summarise(distances)
    largest = np.fmax.reduce(estimates.statistics, keepdims=True)
    (p_value,) = inference.joint_p_values(estimates.z, largest)
    return None if np.isnan(p_value) else float(p_value)
