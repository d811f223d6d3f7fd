"""Refuse a model whose effects the data cannot identify, and say which terms are to blame.

An *alias* is a combination of design columns that is zero in every row. Adding it to the
coefficients leaves the fit as it is, so the data cannot tell the two apart. That is harmless, and a
column is simply dropped, unless the alias changes the effect of a row in some population.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.columns import level_name
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import ModelError, counted, listing
from sfx_duck.formula.layout import Layout
from sfx_duck.models.absorption import Absorbed
from sfx_duck.models.basis import Basis, find_basis
from sfx_duck.models.product_advice import refuse_half_of_product
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.sample import Sample

# A change in an effect is rounding if it is below this share of the size of the alias's terms.
_ROUNDING = 1e-7
# A message names the terms of an alias that are above this share of its largest term.
_NAMED_SHARE = 1e-6
_MOST_NAMED_COLUMNS = 6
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

    return basis, _dropped_notes(layout, basis, spanned)


def _dropped_notes(layout: Layout, basis: Basis, spanned: Mapping[int, list[str]]) -> Notes:
    """Name the dropped columns by their reason. Fixed effects take the intercept's place."""
    names_by_reason: dict[str, list[str]] = {}
    for column in basis.dropped:
        if column not in spanned:
            reason = "zero, or aliased with earlier terms"
        elif layout.names[column] == "(Intercept)":
            continue
        else:
            reason = f"zero, or spanned by the fixed effects of {listing(spanned[column])}"
        names_by_reason.setdefault(reason, []).append(layout.names[column])
    notes = []
    for reason, names in names_by_reason.items():
        notes.append(Note(f"Dropped {listing(names, _MOST_NAMED_COLUMNS)}: {reason}."))
    return tuple(notes)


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
    found = _count_unidentified_rows(sample, basis, column_sizes)
    if not found.rows:
        return

    harmful_aliases = basis.aliases[np.flatnonzero(found.rows_by_alias)]
    term_sizes = np.abs(harmful_aliases) * np.maximum(column_sizes, _TINY)
    is_involved = (term_sizes > _NAMED_SHARE * term_sizes.max(axis=1, keepdims=True)).any(axis=0)
    involved = np.flatnonzero(is_involved).tolist()
    fault = f"The effect of {sample.var!r} is not identified in {counted(found.rows, 'row')}"
    levels = _levels_at_fault(sample, found)
    if levels:
        raise ModelError(
            f"{fault}, where {levels}: there {sample.var!r} does not vary apart from the other "
            "terms. Merge such levels with others, or choose a subgroup without them."
        )
    refuse_half_of_product(sample, involved)
    for column in involved:
        if column in spanned and column in sample.layout.changed:
            raise _absorbed_term_error(sample.layout.names[column], spanned[column])
    terms = [sample.layout.names[column] for column in involved]
    cause = "are collinear" if len(terms) > 1 else "is always zero"
    raise ModelError(
        f"{fault}: {listing(terms)} {cause}. Remove one of these terms, or choose a subgroup in "
        f"which {sample.var!r} varies on its own."
    )


def _levels_at_fault(sample: Sample, found: _Unidentified) -> str:
    """Words for the levels that hold the unidentified rows, or "" if no levels single them out.

    Those are the levels in which no row is identified or else one cell of several factors.
    """
    whole_levels, shared_levels = [], []
    rows_in_whole_levels = 0
    for name, (unidentified, all_rows) in found.rows_by_level.items():
        if unidentified.sum() == all_rows.sum():
            return ""
        column, levels = sample.staged.factors[name]
        named = [level_name(level) for level in levels]
        whole = np.flatnonzero((unidentified > 0) & (unidentified == all_rows))
        if len(whole):
            rows_in_whole_levels += unidentified[whole].sum()
            verb = "is" if len(whole) == 1 else "is one of"
            whole_levels.append(f"{column.name!r} {verb} {listing(named[code] for code in whole)}")
        if unidentified.max() == found.rows:
            shared_levels.append(f"{column.name!r} is {named[unidentified.argmax()]!r}")
    if rows_in_whole_levels >= found.rows:
        return ", or ".join(whole_levels)
    return " and ".join(shared_levels)


def _largest_magnitudes(batch: Batch) -> Array:
    return batch.design.reach()


class _Unidentified(NamedTuple):
    """Counts of the populations' rows whose effect some alias changes."""

    rows: int
    rows_by_alias: Array  # (aliases,)
    # For each staged factor that the effect depends on, (2, levels): those rows, and all rows.
    rows_by_level: dict[str, Array]


def _count_unidentified_rows(sample: Sample, basis: Basis, column_sizes: Array) -> _Unidentified:
    populations, aliases = sample.populations, basis.aliases
    changed = list(sample.layout.changed)
    rounding = _ROUNDING * np.abs(aliases) @ column_sizes  # (aliases,)
    moderators = {name for name, _ in sample.layout.moderators(is_linear=True)}
    level_counts = {}
    for name, (_, levels) in sample.staged.factors.items():
        if name in moderators:
            level_counts[name] = len(levels)

    def count_rows(batch: Batch) -> _Unidentified:
        counts = np.zeros(batch.size, int)  # stays 0 outside the populations, and without weight
        for population in populations:
            members = population.rows(batch)
            counts[members] = np.where(batch.weight[members] > 0, batch.count[members], 0)
        effect_changes = np.abs(aliases[:, changed] @ batch.change)  # (aliases, rows)
        # A row whose design changes little has less rounding in its effect.
        design_size = batch.design.reach()[changed].max(initial=0) + _TINY
        relative_change = np.abs(batch.change).max(axis=0) / design_size
        tolerance = rounding[:, None] * np.minimum(relative_change, 1)
        is_unidentified = (effect_changes > tolerance) & (counts > 0)
        unidentified = counts * is_unidentified.any(axis=0)
        rows_by_level = {}
        for name, size in level_counts.items():
            codes = batch.columns[name]
            rows_by_level[name] = np.array(
                [np.bincount(codes, rows, size) for rows in (unidentified, counts)]
            )
        return _Unidentified(int(unidentified.sum()), is_unidentified.sum(axis=1), rows_by_level)

    return sample.rows.sum(count_rows)


def _absorbed_term_error(term: str, factors: Sequence[str]) -> ModelError:
    return ModelError(
        f"The fixed effects of {listing(factors)} leave nothing of {term!r}: it does not vary "
        "within their groups, so its effect is not identified. Remove that fixed effect, or use "
        "a coarser one."
    )
