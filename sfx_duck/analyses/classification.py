"""What the analyses of the most and the least affected share: groups, and variables to describe."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sfx_duck.analyses.measurement import Measurement
from sfx_duck.effects.groups import Groups, GroupSizes
from sfx_duck.effects.implicate import Implicate
from sfx_duck.notes import Notes
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import (
    Variable,
    stage_variables,
    traits,
    variable_columns,
    without_text,
)
from sfx_duck.uncertainty.quantity import Quantity


@dataclass(frozen=True)
class Classification:
    """The two groups of each population, and the variables by which to describe them."""

    groups: Groups
    sample: Sample  # the fitted rows, with the variables among their columns
    variables: Sequence[Variable]
    notes: Notes
    recorded: Mapping[str, Any]  # columns of `runs`

    def measurement(
        self, quantities: Sequence[Quantity], sizes: Mapping[int, GroupSizes]
    ) -> Measurement:
        """What an analysis found, with the groups' `sizes` by the index of their population."""
        notes = self.notes
        group_columns = {}
        for index, group_sizes in sizes.items():
            notes += group_sizes.notes
            group_columns[self.groups.fitted.label(index)] = group_sizes.columns
        return Measurement(quantities, notes, group_columns, self.recorded)


def classify(
    implicate: Implicate,
    u: float,
    variables: Any,
    *,
    numeric: bool = False,
    allows_text: bool = True,
) -> Classification:
    """The groups of share `u`. `variables` is the user's option, or None for the model's columns.

    If `numeric`, booleans and numbers are numbers even where the model makes them factors.
    """
    sample = implicate.fitted.sample
    columns = variable_columns(sample.roles, variables)
    text_notes: Notes = ()
    if not allows_text:
        columns, text_notes = without_text(columns, were_named=variables is not None)
    groups = implicate.groups(u)
    described = stage_variables(sample, columns, numeric)
    return Classification(
        groups=groups,
        sample=described.sample,
        variables=described.variables,
        notes=text_notes + described.notes + groups.notes,
        recorded={"variables": described.definitions, "traits": traits(sample.roles, columns)},
    )
