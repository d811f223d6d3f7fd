"""What the implicates of one analysis measure, as one measurement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from sfx_duck.analyses.measurement import Measurement
from sfx_duck.arrays import Array
from sfx_duck.effects.fitted import Study
from sfx_duck.effects.moments import Moments
from sfx_duck.uncertainty.inference import between_implicates
from sfx_duck.uncertainty.quantity import Quantity


def pooled_quantity(each: Sequence[Quantity]) -> Quantity:
    """Their mean, which remembers them for `Inference.summarise`."""
    first, values = each[0], np.array([own.values for own in each])
    if len(each) == 1:
        return first
    size = None if first.size is None else _mean([own.size for own in each])
    known = {name: _mean([own.known[name] for own in each]) for name in first.known}
    return replace(first, values=_mean(values), size=size, known=known, implicates=values)


def _mean(each: Any) -> Array:
    """Of equal values, exactly that value."""
    values = np.array(each, float)
    with np.errstate(invalid="ignore"):
        return np.where((values == values[0]).all(axis=0), values[0], values.mean(axis=0))


def pooled(each: Sequence[Measurement]) -> Measurement:
    """What some implicate could not measure, such as groups where all effects tie, is left out."""
    if len(each) == 1:
        return each[0]
    alike: dict[str, list[Quantity]] = {}
    for quantity in (own for measured in each for own in measured.quantities):
        alike.setdefault(f"{quantity.name} {quantity.labels}", []).append(quantity)
    groups = {
        label: {name: float(_mean([own.groups[label][name] for own in each])) for name in columns}
        for label, columns in each[0].groups.items()
        if all(label in own.groups for own in each)
    }
    whole = replace(
        each[0],
        quantities=[pooled_quantity(own) for own in alike.values() if len(own) == len(each)],
        notes=tuple(note for own in each for note in own.notes),
        groups=groups,
    )
    if whole.sets is None:
        return whole
    sets = whole.sets.pooled_with([own.sets for own in each[1:] if own.sets])
    return replace(whole, sets=sets, groups={n: own | sets.columns[n] for n, own in groups.items()})


def imputation_noise(study: Study, at: int) -> tuple[float, Array, Array]:
    """On the probe: what the implicates' disagreement adds to their mean V, to C_b and to N_b.

    With D_m the effects under implicate m's coefficients minus those under their mean, the first
    is the mean variance of D_m. A draw's change gains a Gaussian combination of the D_m.
    """
    probe, effects = study.probe(at), study.effects
    share = probe.weight / probe.weight.sum()

    def centred(beta: Array) -> Array:
        values = effects.under(probe, beta)
        return values - (values @ share)[:, None]

    each = centred(study.implicate_coefficients)
    fitted, spread = each.mean(axis=0), each - each.mean(axis=0)
    spread[:, np.abs(spread).max(axis=0) <= 1e-12 * abs(study.centre(at))] = 0
    mixing = between_implicates(len(each), len(effects.beta), study.options.seed)
    weighted, own = (spread * share).T, centred(effects.beta[:1])
    crossed = [
        (centred(effects.beta[block]) - own) @ weighted for block in study.draws.blocks(probe.size)
    ]
    gram = spread @ weighted
    noise = np.sum(mixing * (mixing @ gram + 2 * np.vstack(crossed)), axis=1)
    return float(np.trace(gram)) / len(each), mixing @ (fitted @ weighted), noise


def pooled_moments(each: Sequence[Moments], added: tuple[float, Array, Array]) -> Moments:
    """Those of the effects under the mean coefficients, whose noise includes imputation's.

    Draw b is that of implicate b modulo M, which has the mean sampling variance.
    """
    values, (apart, covariance, noise) = np.array([astuple(own) for own in each]), added
    mean, variance, *_ = _mean(values)
    draws = np.arange(len(mean))
    *_, own_covariance, own_noise = values[draws % len(each), :, draws].T
    return Moments(
        mean, np.maximum(variance - apart, 0), own_covariance + covariance, own_noise + noise
    )
