"""The fitted effect as one SQL expression over the source's columns, for scoring new rows.

The estimand gives the effect's formula. This module writes the linear predictor that goes into it,
and makes the result NULL for a row that the model cannot score.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.arrays import Array
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.models.effects import Effects
from sfx_duck.sample.columns.staged import StagedColumns
from sfx_duck.sample.implicates import imputations_of
from sfx_duck.sample.sample import Sample
from sfx_duck.sqltext import WINDOW_PREFIX, balanced, double, literal


def mean_effect_sql(
    sample: Sample, implicates: Sequence[Effects], shifts: Array | None = None
) -> str | None:
    """A row's estimated effect, averaged over the implicates. Without imputations there is one.

    For a quantile regression the expression is a list, with an effect for each tau. None if there
    is no such expression: the link's formula is unknown, or a term needs a window function.
    `shifts` is (implicates, taus): a constant to add to each effect.
    """
    imputations = imputations_of(sample.selection)
    known_levels = _known_levels_condition(sample.layout, sample.staged)
    by_tau = []
    for tau in range(implicates[0].taus):
        by_implicate = []
        for number, effects in enumerate(implicates):
            effect = _effect_sql(sample, effects, tau, known_levels)
            if effect is None:
                return None
            if shifts is not None and shifts[number, tau] != 0:
                effect = f"({effect} + {double(shifts[number, tau])})"
            if imputations is not None:
                effect = imputations.in_source_terms(effect, number)
            by_implicate.append(effect)
        if imputations is None:
            by_tau.append(by_implicate[0])
        else:
            by_tau.append(f"{balanced('+', by_implicate)} / {len(by_implicate)}")
    if sample.taus:
        return f"[{', '.join(by_tau)}]"
    return by_tau[0]


def _effect_sql(sample: Sample, effects: Effects, tau: int, known_levels: str) -> str | None:
    """One implicate's effect at one tau. It is NULL in place of NaN, and for a new level."""
    predictor = _Predictor(effects.beta[0, tau], sample.layout, sample.staged)
    effect = effects.estimand.sql(predictor)
    if effect is None:
        return None
    effect = f"nullif({effect}, {double(float('nan'))})"
    if known_levels:
        effect = f"CASE WHEN {known_levels} THEN {effect} END"
    if WINDOW_PREFIX in effect:
        return None
    return effect


def _known_levels_condition(layout: Layout, staged: StagedColumns) -> str:
    """SQL for "each factor of the model has a level that the fit saw". Empty without factors."""
    products = list(layout.base)
    for column_change in layout.change:
        products.extend(column_change)
    used_factors = set()
    for product in products:
        for name, level in product.parts:
            if level is not None:
                used_factors.add(name)
    conditions = []
    for name, (column, levels) in staged.factors.items():
        if name in used_factors:
            conditions.append(f"{column.key} IN ({', '.join(map(literal, levels))})")
    if not conditions:
        return ""
    return balanced("AND", conditions)


@dataclass(frozen=True)
class _Predictor:
    """The linear predictor as SQL, with the coefficients written out as numbers."""

    beta: Array  # (design columns,)
    layout: Layout
    staged: StagedColumns

    def eta(self) -> str:
        """Its value where the effect starts, with the offset."""
        eta = self._combination(self.beta, [(product,) for product in self.layout.base])
        if self.layout.offset:
            return f"({eta} + {self.staged.sql[self.layout.offset]})"
        return eta

    def move(self) -> str:
        """Its change as `var` goes from low to high, or its derivative in `var`."""
        return self._combination(self.beta[list(self.layout.changed)], self.layout.change)

    def _combination(self, coefficients: Array, columns: Sequence[Sequence[Product]]) -> str:
        """The sum of coefficients times columns, where each column is a sum of products."""
        terms = []
        for coefficient, products in zip(coefficients, columns, strict=True):
            for product in products:
                constant = coefficient * product.constant
                if constant != 0:
                    terms.append(" * ".join([double(constant), *self._multiplicands(product)]))
        return balanced("+", terms or [double(0)])

    def _multiplicands(self, product: Product) -> list[str]:
        multiplicands = []
        for name, level in product.parts:
            if level is None:
                multiplicands.append(self.staged.sql[name])
            else:
                column, levels = self.staged.factors[name]
                multiplicands.append(f"CAST({column.key} = {literal(levels[level])} AS DOUBLE)")
        return multiplicands
