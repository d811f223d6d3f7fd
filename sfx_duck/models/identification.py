"""Refuse a model whose effects the data cannot identify, and say which terms are to blame.

An *alias* is a combination of design columns that is zero in every row. Adding it to the
coefficients leaves the fit as it is, so the data cannot tell the two apart. That is harmless, and a
column is simply dropped, unless the alias changes the effect of a row in some population.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import ModelError, counted, listing
from sfx_duck.models.absorption import Absorbed
from sfx_duck.models.basis import Basis, find_basis
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.sample import Sample

# A change in an effect is rounding if it is below this share of the size of the alias's terms.
_ROUNDING = 1e-7
# A message names the terms of an alias that are above this share of its largest term.
_NAMED_SHARE = 1e-6
_TINY = 1e-300  # stands in for a size of zero


def identified_basis(absorbed: Absorbed) -> tuple[Basis, Notes]:
    """A basis without the aliased columns, and a note that names them.

    Raises ModelError if an effect needs such a column, or if the model fits the rows perfectly.
    """
    sample, spanned = absorbed.sample, absorbed.spanned
    layout = sample.layout
    if all(column in spanned for column in layout.changed):
        raise _absorbed_term_error(sample.var, spanned[layout.changed[0]])
    basis = find_basis(sample, zero_columns=list(spanned))
    _refuse_perfect_fit(basis.size + absorbed.levels, sample.totals.weighted_rows)
    if basis.aliases[:, basis.changed].any():
        _refuse_unidentified_effects(sample, basis, spanned)

    aliased_names = [layout.names[column] for column in basis.dropped if column not in spanned]
    if not aliased_names:
        return basis, ()
    return basis, (Note(f"Dropped {listing(aliased_names)}: zero, or aliased with earlier terms."),)


def _refuse_perfect_fit(coefficients: int, rows: int) -> None:
    if rows <= coefficients:
        raise ModelError(
            f"The model has {counted(coefficients, 'coefficient')} for "
            f"{counted(rows, 'row')}, so it fits them perfectly "
            "and has no errors. Use fewer terms or more data."
        )


def _refuse_unidentified_effects(
    sample: Sample, basis: Basis, spanned: Mapping[int, list[str]]
) -> None:
    """`spanned` gives, by design column, the fixed effects that leave nothing of it."""
    column_sizes = sample.pilot().sum(_largest_magnitudes)
    unidentified_rows, rows_by_alias = _count_unidentified_rows(sample, basis, column_sizes)
    if not unidentified_rows:
        return

    harmful_aliases = basis.aliases[np.flatnonzero(rows_by_alias)]
    term_sizes = np.abs(harmful_aliases) * np.maximum(column_sizes, _TINY)
    is_involved = (term_sizes > _NAMED_SHARE * term_sizes.max(axis=1, keepdims=True)).any(axis=0)
    terms = []
    for column in np.flatnonzero(is_involved).tolist():
        name = sample.layout.names[column]
        if column in spanned and column in sample.layout.changed:
            raise _absorbed_term_error(name, spanned[column])
        terms.append(name)
    fault = "are collinear" if len(terms) > 1 else "is always zero"
    raise ModelError(
        f"The effect of {sample.var!r} is not identified in "
        f"{counted(int(unidentified_rows), 'row')}: {listing(terms)} {fault}. Remove one of these "
        f"terms, or choose a subgroup in which {sample.var!r} varies on its own."
    )


def _largest_magnitudes(batch: Batch) -> Array:
    return np.abs(batch.x).max(axis=1, initial=0)


def _count_unidentified_rows(
    sample: Sample, basis: Basis, column_sizes: Array
) -> tuple[Array, Array]:
    """How many of the populations' rows have their effect changed by any alias, and by each."""
    populations, aliases = sample.populations, basis.aliases
    changed = list(sample.layout.changed)
    rounding = _ROUNDING * np.abs(aliases) @ column_sizes  # (aliases,)

    def count_rows(batch: Batch) -> tuple[Array, Array]:
        counts = np.zeros(batch.size, int)  # stays 0 outside the populations, and without weight
        for population in populations:
            members = population.rows(batch)
            counts[members] = np.where(batch.weight[members] > 0, batch.count[members], 0)
        effect_changes = np.abs(aliases[:, changed] @ batch.change)  # (aliases, rows)
        # A row whose design changes little has less rounding in its effect.
        design_size = np.abs(batch.x[changed]).max(initial=0) + _TINY
        relative_change = np.abs(batch.change).max(axis=0) / design_size
        tolerance = rounding[:, None] * np.minimum(relative_change, 1)
        is_unidentified = (effect_changes > tolerance) & (counts > 0)
        return counts @ is_unidentified.any(axis=0), is_unidentified.sum(axis=1)

    return sample.rows.sum(count_rows)


def _absorbed_term_error(term: str, factors: Sequence[str]) -> ModelError:
    return ModelError(
        f"The fixed effects of {listing(factors)} leave nothing of {term!r}: it does not vary "
        "within their groups, so its effect is not identified. Remove that fixed effect, or use "
        "a coarser one."
    )
