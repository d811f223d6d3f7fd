"""Curves of sorted effects and average effects, of one population or as a difference of two."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.spe.jumps import find_jumps
from sfx_duck.analyses.spe.options import SpeOptions
from sfx_duck.arrays import Array
from sfx_duck.effects.fitted import Study
from sfx_duck.effects.quantiles import SLACK, levels_for
from sfx_duck.effects.sparser_models import curve_biases
from sfx_duck.notes import warning
from sfx_duck.uncertainty.inference import Estimates, Inference
from sfx_duck.uncertainty.quantity import Quantity

# For the noise that bias correction and estimated errors add to the paper's band.
_WIDENING = 1.08


def _curves(study: Study, us: Sequence[float], wanted: Sequence[int]) -> Iterator[Quantity]:
    curves, shares = study.distribution.quantiles(levels_for(us)), np.array(us)

    def described(at: int) -> Quantity:
        curve, probe = curves[at], study.probe(at)
        size = np.nanmax(np.abs(curve[0]))
        known = {
            "is_jump": find_jumps(study, probe, shares, curve, np.nanmax(np.abs(curve))),
            "biases": curve_biases(study, probe, shares),
        }
        return Quantity("spe", curve, {"population": study.label(at), "u": us}, size, known)

    return study.workers.map(described, list(wanted))


def measure_curves(study: Study, us: Sequence[float]) -> Measurement:
    """Each population's `spe`, Q_b(u) for u in `us`, and its `ape`, the weighted mean effect."""
    quantities, notes = [], []
    for at, own in zip(study.summarised, _curves(study, us, study.summarised), strict=True):
        label, curve, mean = study.label(at), own.values, study.distribution.moments[at].mean
        quantities += [own, Quantity("ape", mean[:, None], {"population": label})]
        if lost := int(np.isnan(mean).sum()):
            notes.append(
                warning(
                    f"{lost:,} of {len(curve) - 1:,} draws gave population {label!r} no weight, "
                    "and were left out for it."
                )
            )
    return Measurement(quantities, tuple(notes))


def _bands(
    curve: Quantity, inference: Inference, rises: bool
) -> tuple[Estimates, dict[str, Array]]:
    """The paper's bands, corrected at jumps, and the robust band.

    At a jump the estimate is not bias corrected, and the bands span the draws on both sides.
    The robust band holds the uniform one, and the same band around the uncorrected estimate
    minus each plainer truth's bias.
    """
    own, is_jump = inference.of("curves"), curve.known["is_jump"] > 0
    found = own.summarise(curve)
    found = replace(found, centre=np.where(is_jump, found.raw, found.centre))
    arranged = functools.partial(_rearranged, is_jump=is_jump) if rises else np.array
    bands = own.bands(replace(found, centre=arranged(found.centre), z=found.z[:, ~is_jump]))
    reach = _WIDENING * (bands["uniform_upper"] - bands["estimate"])
    centres = np.vstack([bands["estimate"], found.raw, found.raw - curve.known["biases"]])
    bands["robust_lower"] = centres.min(axis=0) - reach
    bands["robust_upper"] = centres.max(axis=0) + reach
    if is_jump.any():
        each = curve.values[None] if curve.implicates is None else curve.implicates
        draws, tail = np.concatenate(each[:, inference.used])[:, is_jump], inference.tail / 2
        for kind, share in (("pointwise", tail), ("uniform", 0), ("robust", 0)):
            low, high = np.nanquantile(draws, [share, 1 - share], axis=0)
            bands[f"{kind}_lower"][is_jump] = np.minimum(low, found.raw[is_jump])
            bands[f"{kind}_upper"][is_jump] = np.maximum(high, found.raw[is_jump])
    if rises:
        bands = {name: _rising(name, edge, is_jump) for name, edge in bands.items()}
    return found, bands


def _stretches_sorted(values: Array, is_jump: Array) -> Array:
    return values[np.lexsort([values, 2 * np.cumsum(is_jump) - is_jump])]


def _rearranged(centre: Array, is_jump: Array) -> Array:
    """Sorted between jumps, and kept from passing the estimates at them."""
    floor = np.maximum.accumulate(np.where(is_jump, centre, -np.inf))
    ceiling = np.minimum.accumulate(np.where(is_jump, centre, np.inf)[::-1])[::-1]
    return np.clip(_stretches_sorted(centre, is_jump), floor, ceiling)


def _rising(name: str, edge: Array, is_jump: Array) -> Array:
    """A bound of a rising curve also bounds it further on, or further back."""
    edge = _stretches_sorted(edge, is_jump)
    if name.endswith("lower"):
        return np.maximum.accumulate(edge)
    return np.minimum.accumulate(edge[::-1])[::-1]


def curve_rows(curve: Quantity, inference: Inference) -> list[Row]:
    """The bands around the sorted estimates, with each edge sorted in turn.

    Sorting can only bring an estimate or a band closer to a curve that rises (Chernozhukov,
    Fernández-Val and Galichon, Biometrika, 2009). It carries nothing across a jump.
    """
    estimates, bands = _bands(curve, inference, rises=True)
    return as_rows(**curve.labels, se=estimates.se, imputation_share=estimates.imputed, **bands)


def average_rows(average: Quantity, inference: Inference) -> list[Row]:
    """centre +- k * se, where k is the 1 - alpha quantile of the average's own z."""
    inference = inference.of("smooth")
    estimates = inference.summarise(average)
    centre, reach = estimates.centre, inference.critical(estimates.z) * estimates.se
    ends = {"lower": centre - reach, "upper": centre + reach}
    errors = {"se": estimates.se, "imputation_share": estimates.imputed}
    return as_rows(**average.labels, estimate=centre, **errors, **ends)


def measure_gaps(study: Study, first: int, second: int, us: Sequence[float]) -> Measurement:
    """One population's curve and average minus another's, under the same draws."""
    a, b = _curves(study, us, [first, second])
    means = [study.distribution.moments[at].mean[:, None] for at in (first, second)]
    size = max(np.abs(own.values[0]).max() for own in (a, b))
    labels = {"population": study.label(first), "minus_population": study.label(second)}
    known = {
        "is_jump": a.known["is_jump"] | b.known["is_jump"],
        "biases": (a.known["biases"][:, None] - b.known["biases"]).reshape(-1, len(us)),
    }
    curve, average = (
        Quantity(name, np.where(np.abs(gap) <= SLACK * size, 0, gap), labels | {"u": u}, size, more)
        for name, u, gap, more in (
            ("spe_contrast", us, a.values - b.values, known),
            ("ape_contrast", None, means[0] - means[1], {}),
        )
    )
    return Measurement([curve, average])


def gap_rows(gap: Quantity, inference: Inference) -> list[Row]:
    """Bands, unsorted. `p_joint` tests that all gaps are zero, by the largest |gap| / se."""
    quantity = gap.name[:3]
    if quantity == "spe":
        estimates, bands = _bands(gap, inference, rises=False)
        inference = inference.of("curves")
    else:
        inference = inference.of("smooth")
        estimates = inference.summarise(gap)
        bands = inference.bands(estimates)
        for kind, end in itertools.product(("pointwise", "robust"), ("lower", "upper")):
            bands[f"{kind}_{end}"] = bands[f"uniform_{end}"]
    largest = np.fmax.reduce(estimates.statistics, keepdims=True)
    return as_rows(
        **gap.labels,
        quantity=quantity,
        se=estimates.se,
        imputation_share=estimates.imputed,
        **bands,
        p_pointwise=inference.own_p_values(estimates),
        p_joint=inference.p_values(estimates.z, largest)[0],
    )


def measure(study: Study, asked: SpeOptions) -> Measurement:

    return measure_curves(study, asked.us)


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:

    measured = measurement.named("spe", "ape")
    return {
        "spe": [row for curve, _ in measured for row in curve_rows(curve, inference)],
        "ape": [row for _, mean in measured for row in average_rows(mean, inference)],
    }
