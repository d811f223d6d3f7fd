"""The fitted effect as one SQL expression over the source's columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from sfx_duck.arrays import Array
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.models.effects import Effects
from sfx_duck.sample.columns.staged import StagedColumns
from sfx_duck.sample.implicates import imputations_of
from sfx_duck.sample.sample import Sample
from sfx_duck.sqltext import WINDOW_PREFIX, balanced, double, literal


def effect_sql(
    effects: Effects, layout: Layout, staged: StagedColumns, per_tau: bool
) -> str | None:
    """A list with one effect per tau if `per_tau`. None where no such expression exists."""
    link = effects.family.sql
    if link is None:
        return None
    known = _known_levels(layout, staged)
    listed = []
    for beta in effects.beta[0]:
        effect = _linear(beta[effects.changed], layout.change, staged)
        if not effects.family.has_identity_link:
            eta = _linear(beta, [(product,) for product in layout.base], staged)
            eta = f"({eta} + {staged.sql[layout.offset]})" if layout.offset else eta
            at_low = (link.slope if layout.continuous else link.mean).replace("{eta}", eta)
            at_high = link.mean.replace("{eta}", f"({eta} + {effect})")
            effect = f"{at_low} * {effect}" if layout.continuous else f"{at_high} - {at_low}"
        effect = f"nullif({effect}, {double(float('nan'))})"
        listed.append(f"CASE WHEN {known} THEN {effect} END" if known else effect)
    sql = f"[{', '.join(listed)}]" if per_tau else listed[0]
    return None if WINDOW_PREFIX in sql else sql


def mean_effect_sql(sample: Sample, implicates: Sequence[Effects]) -> str | None:
    """The mean of the implicates' effects. Without imputations there is one."""
    imputations = imputations_of(sample.selection)
    if imputations is None:
        return effect_sql(implicates[0], sample.layout, sample.staged, bool(sample.taus))
    means = []
    for tau in range(implicates[0].taus):
        each = []
        for number, fitted in enumerate(implicates):
            effects = replace(fitted, beta=fitted.beta[:1, [tau]])
            if (sql := effect_sql(effects, sample.layout, sample.staged, False)) is None:
                return None
            each.append(imputations.in_source_terms(sql, number))
        means.append(f"{balanced('+', each)} / {len(each)}")
    return f"[{', '.join(means)}]" if sample.taus else means[0]


def _known_levels(layout: Layout, staged: StagedColumns) -> str:
    products = [*layout.base, *(product for sums in layout.change for product in sums)]
    used = {name for product in products for name, level in product.parts if level is not None}
    checks = [
        f"{column.key} IN ({', '.join(map(literal, levels))})"
        for name, (column, levels) in staged.factors.items()
        if name in used
    ]
    return balanced("AND", checks) if checks else ""


def _linear(beta: Array, columns: Sequence[Sequence[Product]], staged: StagedColumns) -> str:
    terms = [
        " * ".join([double(coefficient * product.constant), *_parts(product, staged)])
        for coefficient, products in zip(beta, columns, strict=True)
        for product in products
        if coefficient * product.constant
    ]
    return balanced("+", terms or [double(0)])


def _parts(product: Product, staged: StagedColumns) -> list[str]:
    parts = []
    for name, level in product.parts:
        if level is None:
            parts.append(staged.sql[name])
        else:
            column, levels = staged.factors[name]
            parts.append(f"CAST({column.key} = {literal(levels[level])} AS DOUBLE)")
    return parts
