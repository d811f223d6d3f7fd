"""Each population's curve of sorted effects in every draw, with what its bands need."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfx_duck.analyses.spe.jumps import find_jumps
from sfx_duck.arrays import Array
from sfx_duck.effects.implicate import Implicate
from sfx_duck.effects.quantiles import levels_for
from sfx_duck.effects.sparser_models import curve_biases
from sfx_duck.uncertainty.quantity import Quantity


class CurveDetails(NamedTuple):
    """The `details` of a curve's `Quantity`."""

    is_jump: Array  # (us,): above zero where the curve jumps
    biases: Array  # (models, us): the curve's bias if a sparser model were the truth


def measure_curves(
    implicate: Implicate, us: Sequence[float], indices: Sequence[int]
) -> list[Quantity]:
    """For each of these populations, the quantity `spe`: Q_b(u), as (draws + 1, us)."""
    fitted, shares = implicate.fitted, np.array(us)
    curves = implicate.distribution.quantiles(levels_for(us))

    def with_details(index: int) -> Quantity:
        curve, subsample = curves[index], fitted.unit_subsample(index)
        details = CurveDetails(
            is_jump=find_jumps(fitted, subsample, shares, curve),
            biases=curve_biases(fitted, subsample, shares),
        )
        labels = {"population": fitted.label(index), "u": us}
        return Quantity("spe", curve, labels, size=np.nanmax(np.abs(curve[0])), details=details)

    return list(fitted.workers.map(with_details, list(indices)))
