"""Sparser models from forward selection, used to estimate the bias of a curve of effects.

Fitted effects are the true ones plus noise, so they spread out more, most of all where the truth
is flat. The bootstrap takes the fit for the truth, and so sees too little of that bias. We
therefore ask how large the bias would be if the truth were a sparser model, one that the data
cannot rule out:

1. A *term* is a way in which the effect may vary: a design column that holds `var`, or the
   reference level of a factor that interacts with it. Under `qr` each has a level, a slope and a
   bend along tau, which count as three terms.
2. Start from the same effect for all. Let terms enter one at a time: that with the largest |t|
   given the earlier ones, while this exceeds sqrt(2 ln(terms)) + 0.5. A term's t is its product
   with the fitted effects, over the root mean square of that product under the draws' errors.
3. The kept terms give one model. The next term, which narrowly failed, gives a second. Terms that
   may trail that one only by chance can each take its place.
4. In each model, choose the kept terms' coefficients by least squares, so that the effects change
   least.
5. Add each draw's error to a model's coefficients. The mean change in its curve is its bias.

All of this runs on a subsample of a few thousand units, in memory.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import Batch
from sfx_duck.formula.layout import Layout

_TAU_SHAPES = 3  # a level, a slope and a bend
_MOST_TERMS = 200
# A term is spanned by the kept ones if less than this share of its sum of squares is left.
_SPANNED = 1e-9
# Of two equally strong terms, one leads by more in a tenth of samples: 1.28 * sqrt(2).
_CHANCE_LEAD = 1.8
_BIAS_DRAWS = 24
_HALF_WINDOW = 0.005  # of the shares over which a quantile is averaged
_TINY = 1e-300  # keeps a divisor from being zero


def sparser_models(fitted: FittedSample, subsample: Batch, rivals: int = 1) -> Array:
    """(models, taus, design columns): the coefficients, without the terms that may be noise.

    The first model has the selected terms. Up to `rivals` others have one more each.
    """
    effects = fitted.effects
    changed, is_linear = effects.changed, effects.estimand.is_linear
    estimate = effects.beta[0]

    directions = coefficient_directions(estimate, subsample, effects.estimand.uses_baseline)
    gradient = effects.gradient(subsample)
    if not is_linear:
        gradient = directions @ gradient
    terms = _candidate_terms(subsample.layout)
    term_values = terms @ gradient  # (terms, units): what each term adds to each effect
    shapes = _tau_shapes(fitted)
    shape_count = shapes.shape[1]
    gram = np.kron(np.eye(shape_count), subsample.weighted(term_values) @ term_values.T)

    # Row 0 is for the estimate, and the others for its errors. Reference levels start at zero.
    coefficients = np.vstack([effects.beta[:1], fitted.coefficient_errors()])
    by_term = coefficients[..., changed] @ np.eye(len(changed), len(terms))
    products = (shapes.T @ by_term).reshape(len(coefficients), -1) @ gram

    # Through a link, a coefficient that all rows share makes their effects differ too.
    constant_terms = []
    if not effects.estimand.uses_baseline:
        constant_terms = np.flatnonzero(np.ptp(terms @ subsample.change, axis=1) == 0).tolist()

    models = []
    for kept in _select_terms(gram, products, constant_terms, rivals):
        solution = _least_squares(gram, products[0], kept)
        sparser = shapes @ solution.reshape(shape_count, -1) @ terms  # (taus, changed columns)
        without_var = coefficients[0] - coefficients[0][:, changed] @ directions
        models.append(without_var + sparser @ directions)
    return np.array(models)


def curve_biases(fitted: FittedSample, subsample: Batch, us: Array) -> Array:
    """(models, us): the mean change of each sparser model's curve when a draw's error is added.

    Each error is also subtracted, which cancels the part of the change that has no bias.
    """
    errors = fitted.coefficient_errors()[:_BIAS_DRAWS]
    no_error = 0 * errors[:1]
    shifts = np.vstack([no_error, errors, -errors])
    biases = []
    for model in sparser_models(fitted, subsample):
        effects = fitted.effects.under(subsample, model + shifts)
        curves = _smooth_quantiles(effects, subsample.weight, us)
        biases.append(curves[1:].mean(axis=0) - curves[0])
    return np.nan_to_num(np.array(biases))


def _tau_shapes(fitted: FittedSample) -> Array:
    """(taus, shapes): orthonormal polynomials in the normal quantile of tau."""
    normal_quantiles = special.ndtri(np.array(fitted.sample.taus or [0.5]))
    count = min(_TAU_SHAPES, len(normal_quantiles))
    orthonormal, _ = np.linalg.qr(np.vander(normal_quantiles, count, increasing=True))
    return orthonormal


def coefficient_directions(estimate: Array, subsample: Batch, uses_baseline: bool) -> Array:
    """(changed columns, design columns): how all coefficients move with each that holds `var`.

    Under a link, effects depend on the baselines too. So the other coefficients make up for the
    one that moves, and the baselines change least.
    """
    changed = list(subsample.layout.changed)
    directions = np.eye(estimate.shape[1])[changed]
    if not uses_baseline:
        return directions
    others = np.setdiff1d(np.flatnonzero(estimate[0]), changed)
    # On the rows themselves, since normal equations would lose badly scaled terms.
    design = subsample.x * np.sqrt(subsample.weight)
    norms = np.linalg.norm(design[others], axis=1)
    norms[norms == 0] = np.inf  # a level that the subsample lacks
    projection = np.linalg.lstsq(design[others].T / norms, design[changed].T)[0]
    directions[:, others] = -projection.T / norms
    return directions


def _candidate_terms(layout: Layout) -> Array:
    """(terms, changed columns): each term as a combination of the columns that hold `var`.

    First comes each column alone. Then come the factors' reference levels, which may differ from
    the rest as well as any other level may.
    """
    column_parts = [layout.observed[column].parts for column in layout.changed]
    single_columns = np.eye(len(column_parts))
    # A reference level is the column without the factor, minus the column of each other level.
    references: dict[tuple[str, int], Array] = {}
    for column, parts in enumerate(column_parts):
        for place, (name, level) in enumerate(parts):
            without_factor = parts[:place] + parts[place + 1 :]
            if level is None or without_factor not in column_parts:
                continue
            parent = column_parts.index(without_factor)
            so_far = references.get((name, parent), single_columns[parent])
            references[name, parent] = so_far - single_columns[column]
    return np.vstack([single_columns, *references.values()])


class _ForwardSelection:
    """The products among terms and with the effects, net of the terms that were kept so far."""

    def __init__(self, gram: Array, products: Array) -> None:
        self.kept: list[int] = []
        self._sums_of_squares = np.diag(gram)
        self._gram = gram.copy()
        self._products = products.copy()

    def is_free(self) -> Array:
        """Flags for the terms that the kept ones do not span."""
        return np.diag(self._gram) > _SPANNED * self._sums_of_squares

    def absolute_t(self) -> Array:
        """Each term's |t| if it entered next, or minus infinity if it cannot."""
        se = np.sqrt(np.mean(self._products[1:] ** 2, axis=0))
        t = np.abs(self._products[0]) / (se + _TINY)
        t[~self.is_free()] = -np.inf
        return t

    def keep(self, term: int) -> None:
        loadings = self._gram[term] / self._gram[term, term]
        self._products -= np.outer(self._products[:, term], loadings)
        self._gram -= np.outer(self._gram[:, term], loadings)
        self.kept.append(term)


def _select_terms(
    gram: Array, products: Array, constant_terms: list[int], rivals: int
) -> list[list[int]]:
    """The terms of each sparser model, of which there are at least two.

    `gram` is (terms, terms). `products` is (1 + draws, terms): each term's product with the
    fitted effects, and then with each draw's error in them.
    """
    selection = _ForwardSelection(gram, products)
    for term in constant_terms:
        if selection.is_free()[term]:
            selection.keep(term)
    threshold = math.sqrt(2 * math.log(max(1, selection.is_free().sum()))) + 0.5

    while selection.is_free().any() and len(selection.kept) < _MOST_TERMS:
        t = selection.absolute_t()
        best, *runners_up = np.argsort(-t, kind="stable")[:rivals].tolist()
        if t[best] < threshold:
            models = [selection.kept, [*selection.kept, best]]
            for term in runners_up:
                if t[term] > t[best] - _CHANCE_LEAD:
                    models.append([*selection.kept, term])
            return models
        selection.keep(best)
    return [selection.kept, selection.kept]


def _least_squares(gram: Array, products: Array, kept: list[int]) -> Array:
    """(terms,): the coefficients of the kept terms that fit the effects best, and 0 for others."""
    norms = np.sqrt(np.diag(gram))[kept]
    scaled_gram = gram[np.ix_(kept, kept)] / np.outer(norms, norms)
    solution = np.zeros(len(gram))
    solution[kept] = np.linalg.solve(scaled_gram, products[kept] / norms) / norms
    return solution


def _smooth_quantiles(values: Array, weights: Array, us: Array) -> Array:
    """(series, us): the mean of each series' quantile function over a narrow window around u.

    The steps of a subsample's own quantile function may be larger than a large table's errors.
    """
    half_window = np.minimum(_HALF_WINDOW, np.minimum(us, 1 - us))
    window_ends = np.concatenate([us - half_window, us + half_window])
    has_equal_weights = np.ptp(weights) == 0
    shares = weights / weights.sum()
    quantiles = []
    for series in values:
        if has_equal_weights:
            ranked, ranked_shares = np.sort(series), shares
        else:
            order = series.argsort()
            ranked, ranked_shares = series[order], shares[order]
        cumulative_share = np.append(0, np.cumsum(ranked_shares))
        integral = np.append(0, np.cumsum(ranked_shares * ranked))
        at_start, at_end = np.interp(window_ends, cumulative_share, integral).reshape(2, -1)
        quantiles.append((at_end - at_start) / (2 * half_window))
    return np.array(quantiles)
