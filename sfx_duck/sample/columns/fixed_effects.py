"""The fixed effects, which follow '|' in a formula: their levels, and whether the model bears them.

Least squares absorbs them, so they need no design columns. In other models a row's effect depends
on its fixed effect, so they enter the design as dummies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.columns import Column, joint_identifier
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import DataError
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.columns.panel import combination_name
from sfx_duck.sample.columns.roles import Roles
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import StagedColumnsBuilder
from sfx_duck.sqltext import literal

# With fewer rows to a level, the bias of a nonlinear fit passes about 5%.
_FEW_ROWS_PER_LEVEL = 20
# With more levels to a row, draws that split the levels' rows understate errors notably.
_MANY_LEVELS_PER_ROW = 0.1
# Ids that span so many times their number are too sparse to serve as indices of an array.
_SPARSE_SPAN = 1.5
_LARGEST_BIGINT = 2**63 - 1


@dataclass(frozen=True, eq=False)
class FixedEffect:
    """An absorbed fixed effect, which is staged as a whole-number id for each level."""

    name: str
    staged: str  # the name of its ids in a batch
    size: int  # of an array with an entry for each level
    ids: Array | None  # the ids in order, or None if they serve as indices themselves

    def __call__(self, batch: Batch) -> Array:
        """Each row's index into an array of `size` entries. Call it through `batch.cached`."""
        return self.indices(batch.columns[self.staged])

    def indices(self, staged_ids: Array) -> Array:
        return staged_ids if self.ids is None else self.ids.searchsorted(staged_ids)


@dataclass(frozen=True)
class _Identifiers:
    """The whole numbers that identify the levels of one fixed effect."""

    columns: list[Column]
    sql: str
    lowest: int
    highest: int
    level_count: int


def read_fixed_effects(
    roles: Roles,
    selection: Selection,
    staged: StagedColumnsBuilder,
    column_count: int,
    row_count: int,
) -> tuple[tuple[FixedEffect, ...], Notes]:
    """The absorbed fixed effects, whose ids are added to `staged`, and warnings about them.

    `column_count` is that of the design, and `row_count` that of the complete rows.
    """
    if not roles.absorbed:
        return (), ()
    all_identifiers = _read_identifiers(selection, roles.absorbed)
    _check_size(sum(identifiers.level_count for identifiers in all_identifiers), column_count)
    fixed_effects = []
    warning_by_name = {}
    for identifiers in all_identifiers:
        fixed_effect = _stage(selection, identifiers, staged)
        fixed_effects.append(fixed_effect)
        has_many_levels = identifiers.level_count > _MANY_LEVELS_PER_ROW * row_count
        if has_many_levels and _draws_split_levels(roles, selection, identifiers):
            name = fixed_effect.name
            warning_by_name[name] = _split_levels_warning(name, identifiers.level_count / row_count)
    return tuple(fixed_effects), tuple(warning_by_name.values())


def _read_identifiers(selection: Selection, absorbed: list[list[Column]]) -> list[_Identifiers]:
    """Those of all fixed effects, in one query."""
    keys = [joint_identifier(columns) for columns in absorbed]
    aggregates = []
    for key in keys:
        aggregates += [f"min({key})", f"max({key})", f"count(DISTINCT {key})"]
    answers = selection.aggregate(aggregates)
    all_identifiers = []
    for index, (columns, key) in enumerate(zip(absorbed, keys, strict=True)):
        lowest, highest, level_count = answers[3 * index : 3 * index + 3]
        all_identifiers.append(_Identifiers(columns, key, lowest, highest, level_count))
    return all_identifiers


def _check_size(level_count: int, column_count: int) -> None:
    numbers = level_count * (column_count + 1)
    if numbers > limits.ABSORBED_VALUES:
        raise DataError(
            f"Absorbing {level_count:,} levels from {column_count} design columns and the outcome "
            f"takes {numbers:,} numbers; the limit is {limits.ABSORBED_VALUES:,}. Use fewer terms "
            "or coarser fixed effects."
        )


def _stage(
    selection: Selection, identifiers: _Identifiers, staged: StagedColumnsBuilder
) -> FixedEffect:
    """Stage the ids as numbers from 0 up. Sparse ones are also fetched, to be looked up."""
    name = combination_name(identifiers.columns)
    span = identifiers.highest - identifiers.lowest
    id_sql = f"CAST({identifiers.sql} - {literal(identifiers.lowest)} AS BIGINT)"
    if span > _LARGEST_BIGINT:
        # As between signed hashes. Negative ids are hashed as text is, which makes them positive.
        hashed = Column(name, identifiers.sql, "VARCHAR").identifier
        id_sql = f"(CASE WHEN {identifiers.sql} < 0 THEN {hashed} ELSE {identifiers.sql} END)"
    staged_name = staged.add(id_sql, repr(name))
    if span < _SPARSE_SPAN * identifiers.level_count:
        return FixedEffect(name, staged_name, size=span + 1, ids=None)
    rows = selection.select([f"{id_sql} AS id"])
    distinct = selection.engine.fetch(f"SELECT DISTINCT id FROM ({rows}) AS ids")
    ids = np.sort(distinct["id"].to_numpy())
    return FixedEffect(name, staged_name, size=identifiers.level_count, ids=ids)


def _draws_split_levels(roles: Roles, selection: Selection, identifiers: _Identifiers) -> bool:
    """Whether draws resample the rows of some level apart from each other."""
    if roles.replicates or roles.cluster == identifiers.columns:
        return False
    if not roles.cluster:
        return True
    level_and_cluster = joint_identifier([*identifiers.columns, *roles.cluster])
    (combinations,) = selection.aggregate([f"count(DISTINCT {level_and_cluster})"])
    return combinations > identifiers.level_count


def _split_levels_warning(name: str, levels_per_row: float) -> Note:
    understatement = 1 - (1 - levels_per_row) ** 0.5
    return warning(
        f"The fixed effects of {name!r} have about {1 / levels_per_row:.1f} rows each, which draws "
        f"do not keep together, so errors may be {understatement:.0%} too small. Cluster "
        "on them, or on something coarser."
    )


def check_dummies(roles: Roles, selection: Selection, method: object, row_count: int) -> Notes:
    """Check fixed effects that enter as dummies: refuse too many, and warn of small groups."""
    if roles.absorbed:
        return ()
    notes = []
    for names in roles.formula.fixed_effects:
        columns = [roles.columns[name] for name in names]
        name = combination_name(columns)
        (level_count,) = selection.aggregate([f"count(DISTINCT {joint_identifier(columns)})"])
        if level_count > limits.LEVELS:
            raise DataError(
                f"{name!r} has {level_count:,} levels. Only least squares absorbs fixed "
                f"effects; other models take up to {limits.LEVELS:,} as dummies. Use method='ols'."
            )
        # Poisson's other coefficients are consistent however small the groups are.
        if row_count < _FEW_ROWS_PER_LEVEL * level_count and method != "poisson":
            notes.append(
                warning(
                    f"The groups of {name!r} have about {row_count / level_count:.1f} "
                    "rows each, too few to estimate their fixed effects, which biases this model's "
                    "other coefficients. method='ols' has no such bias."
                )
            )
    return tuple(notes)
