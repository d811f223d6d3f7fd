"""Plainer truths that the data cannot rule out, and the errors that fits would make under them.

Fitted effects are the true ones plus noise, so they spread out more, most of all where the truth
is flat. The bootstrap takes the fit for the truth, and so sees too little of that bias.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.formula.layout import Layout

if TYPE_CHECKING:
    from sfx_duck.effects.fitted import Study

_PAIRS = 24
_WINDOW = 0.005
_MOST_TERMS = 200
_SPANNED = 1e-9
# Of two equally strong terms, one leads by more in a tenth of samples: 1.28 * sqrt(2).
_CHANCE_LEAD = 1.8


def plainer_truths(study: Study, probe: Batch, rivals: int = 1) -> Array:
    """(truths, taus, design columns): the coefficients with those that may be noise set to zero.

    From the same effect for all, terms enter one at a time: that with the largest |t| given the
    earlier ones, while this exceeds sqrt(2 ln(terms)) + 0.5. The kept terms are adjusted so that
    the effects change least. The next term, which narrowly failed, gives a second truth, and so do
    those that may trail it by chance, up to `rivals` in all. Under `qr` a term is a column's
    level, slope or bend along tau.
    """
    effects, changed = study.effects, study.effects.changed
    is_linear = effects.estimand.is_linear
    moves = _moves(effects.beta[0], probe, is_linear)
    gradient = effects.gradient(probe) if is_linear else moves @ effects.gradient(probe)
    normal = special.ndtri(np.array(study.sample.taus or [0.5]))
    shapes = np.linalg.qr(np.vander(normal, min(3, len(normal)), increasing=True))[0]
    terms = _terms(probe.layout)
    gradient = terms @ gradient
    gram = np.kron(np.eye(shapes.shape[1]), probe.weighted(gradient) @ gradient.T)
    beta = np.vstack([effects.beta[:1], study.errors()])
    padded = beta[..., changed] @ np.eye(len(changed), len(terms))
    moments = (shapes.T @ padded).reshape(len(beta), -1) @ gram
    # Through any other link, a coefficient that all rows share makes their effects differ too.
    is_level = (np.ptp(gradient, axis=1) == 0) & is_linear
    truths = []
    for kept in _selections(gram, moments, np.flatnonzero(is_level), rivals):
        size, own = np.sqrt(np.diag(gram))[kept], np.zeros(len(gram))
        scaled = gram[np.ix_(kept, kept)] / np.outer(size, size)
        own[kept] = np.linalg.solve(scaled, moments[0, kept] / size) / size
        plain = shapes @ own.reshape(shapes.shape[1], -1) @ terms
        truths.append(beta[0] - beta[0][:, changed] @ moves + plain @ moves)
    return np.array(truths)


def _moves(fitted: Array, probe: Batch, is_linear: bool) -> Array:
    """How all coefficients move with each that holds `var`. Under a link the others make up for
    it, so that baselines, which effects then depend on, change least."""
    changed = list(probe.layout.changed)
    moves = np.eye(fitted.shape[1])[changed]
    if not is_linear:
        others = np.setdiff1d(np.flatnonzero(fitted[0]), changed)
        design = probe.x * np.sqrt(probe.weight)
        size = np.linalg.norm(design[others], axis=1) + 1e-300
        moves[:, others] = -np.linalg.lstsq(design[others].T / size, design[changed].T)[0].T / size
    return moves


def _terms(layout: Layout) -> Array:
    """Candidates as combinations of the columns that hold `var`: each alone, then the reference
    levels, which may differ from the rest as well as any other level may."""
    parts = [layout.observed[column].parts for column in layout.changed]
    alone = np.eye(len(parts))
    references: dict[tuple[str, int], Array] = {}
    for at, own in enumerate(parts):
        for place, (name, level) in enumerate(own):
            if level is not None and (rest := own[:place] + own[place + 1 :]) in parts:
                key = name, parts.index(rest)
                references[key] = references.get(key, alone[key[1]]) - alone[at]
    return np.vstack([alone, *references.values()])


def _selections(gram: Array, moments: Array, levels: Array, rivals: int) -> list[list[int]]:
    """Forward selection. `moments` has each term's product with the effects, then its draws."""
    rest, moments, kept = gram.copy(), moments.copy(), list[int]()

    def free() -> Array:
        return np.diag(rest) > _SPANNED * np.diag(gram)

    def take(term: int) -> None:
        share = rest[term] / rest[term, term]
        for products in (moments, rest):
            products -= np.outer(products[:, term], share)
        kept.append(term)

    for term in levels:
        if free()[term]:
            take(term)
    threshold = math.sqrt(2 * math.log(max(1, free().sum()))) + 0.5
    while free().any() and len(kept) < _MOST_TERMS:
        t = np.abs(moments[0]) / (np.sqrt(np.mean(moments[1:] ** 2, axis=0)) + 1e-300)
        t[~free()] = -np.inf
        best, *others = np.argsort(-t, kind="stable")[:rivals].tolist()
        if t[best] < threshold:
            close = [term for term in others if t[term] > t[best] - _CHANCE_LEAD]
            return [kept, *([*kept, term] for term in (best, *close))]
        take(best)
    return [kept, kept]


def curve_biases(study: Study, probe: Batch, us: Array) -> Array:
    """(truths, us): the mean change of each plainer truth's curve when a draw's step is added.

    Each step is also subtracted, which cancels the part of the change that has no bias.
    """
    effects = study.effects
    steps = study.errors()[:_PAIRS]
    steps, biases = np.vstack([0 * steps[:1], steps, -steps]), []
    for truth in plainer_truths(study, probe):
        curves = _smooth_quantiles(effects.under(probe, truth + steps), probe.weight, us)
        biases.append(curves[1:].mean(axis=0) - curves[0])
    return np.nan_to_num(np.array(biases))


def _smooth_quantiles(values: Array, weights: Array, us: Array) -> Array:
    """Means over a narrow window: a probe's own steps may be larger than a large table's errors."""
    half = np.minimum(_WINDOW, np.minimum(us, 1 - us))
    ends, found = np.concatenate([us - half, us + half]), []
    is_even, shares = np.ptp(weights) == 0, weights / weights.sum()
    for row in values:
        order = slice(None) if is_even else row.argsort()
        ranked = np.sort(row) if is_even else row[order]
        reached, area = (np.append(0, np.cumsum(shares[order] * own)) for own in (1, ranked))
        low, high = np.interp(ends, reached, area).reshape(2, -1)
        found.append((high - low) / (2 * half))
    return np.array(found)
