"""The factors after '|': their levels, and whether the model can bear them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.columns import Column, joint_identifier
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import DataError
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.columns.roles import Roles
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import ColumnList
from sfx_duck.sqltext import literal

# With fewer rows to a level, the bias of a nonlinear fit passes about 5%.
_SHORT_GROUPS = 20
_NOTABLE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class FixedEffect:
    name: str
    staged: str
    size: int  # of an array with a place for each level
    ids: Array | None  # the staged values in order, unless they serve as places themselves

    def __call__(self, batch: Batch) -> Array:
        """Each row's place. Use it through `batch.cached`."""
        values = batch.columns[self.staged]
        return values if self.ids is None else self.ids.searchsorted(values)


def _name(columns: Sequence[Column]) -> str:
    return "^".join(column.name for column in columns)


def read_fixed_effects(
    roles: Roles, selection: Selection, staged: ColumnList, columns: int, rows: int
) -> tuple[tuple[FixedEffect, ...], Notes]:
    if not roles.absorbed:
        return (), ()
    keys = [joint_identifier(own) for own in roles.absorbed]
    ends = ("min({})", "max({})", "count(DISTINCT {})")
    found = selection.aggregate([end.format(key) for key in keys for end in ends])
    if (numbers := sum(found[2::3]) * (columns + 1)) > limits.ABSORBED_VALUES:
        raise DataError(
            f"Absorbing {sum(found[2::3]):,} levels from {columns} design columns and the outcome "
            f"takes {numbers:,} numbers; the limit is {limits.ABSORBED_VALUES:,}. Use fewer terms "
            "or coarser fixed effects."
        )
    made, loose = [], {}
    for at, (own, key) in enumerate(zip(roles.absorbed, keys, strict=True)):
        low, high, levels = found[3 * at : 3 * at + 3]
        sql, ids = f"({key} - {literal(low)})", None
        if high - low >= 1.5 * levels:
            distinct = f"SELECT DISTINCT id FROM ({selection.select([f'{sql} AS id'])}) AS ids"
            ids = np.sort(selection.engine.fetch(distinct)["id"].to_numpy())
        size = high - low + 1 if ids is None else levels
        made.append(FixedEffect(_name(own), staged.add(sql, repr(_name(own))), size, ids))
        if levels > _NOTABLE_SHARE * rows and _crosses_psus(roles, selection, own, levels):
            loose[_name(own)] = levels / rows
    notes = (
        warning(
            f"The fixed effects of {name!r} have about {1 / share:.1f} rows each, which draws do "
            f"not keep together, so errors may be {1 - (1 - share) ** 0.5:.0%} too small. Cluster "
            "on them, or on something coarser."
        )
        for name, share in loose.items()
    )
    return tuple(made), tuple(notes)


def _crosses_psus(roles: Roles, selection: Selection, own: list[Column], levels: int) -> bool:
    if roles.replicates or roles.cluster == own:
        return False
    both = joint_identifier([*own, *roles.cluster])
    return not roles.cluster or selection.aggregate([f"count(DISTINCT {both})"])[0] > levels


def check_dummies(roles: Roles, selection: Selection, method: object, rows: int) -> Notes:
    """Outside least squares a row's effect depends on its fixed effect, which is then a term."""
    notes = []
    for names in () if roles.absorbed else roles.formula.fixed_effects:
        own = [roles.columns[name] for name in names]
        (levels,) = selection.aggregate([f"count(DISTINCT {joint_identifier(own)})"])
        if levels > limits.LEVELS:
            raise DataError(
                f"{_name(own)!r} has {levels:,} levels. Only least squares absorbs fixed effects; "
                f"other models take up to {limits.LEVELS:,} as dummies. Use method='ols'."
            )
        # Poisson's other coefficients are consistent however short the groups are.
        if rows < _SHORT_GROUPS * levels and method != "poisson":
            notes.append(
                warning(
                    f"The groups of {_name(own)!r} have about {rows / levels:.1f} rows each, too "
                    "few to estimate their fixed effects, which biases this model's other "
                    "coefficients. method='ols' has no such bias."
                )
            )
    return tuple(notes)
