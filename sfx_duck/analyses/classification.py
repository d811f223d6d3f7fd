"""What the analyses of the most and least affected measure, whichever way they describe them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from sfx_duck.analyses.measurement import Measurement
from sfx_duck.analyses.subpop.confidence_sets import keep_sets
from sfx_duck.effects.fitted import Study
from sfx_duck.effects.groups import Groups, GroupSizes
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable, describe, traits, variable_columns, without_text
from sfx_duck.uncertainty.quantity import Quantity

Describe = Callable[
    [Groups, Sample, Sequence[Variable]], tuple[list[Quantity], dict[int, GroupSizes]]
]
_NEAREST = warning(
    "These confidence sets are likely too small. Where the effect depends on several variables "
    "or quantiles, 90% sets under contact='nearest' held their whole group in about 75% of "
    "simulations or fewer. Use contact='window'."
)


def classify(
    study: Study,
    u: float,
    variables: Any,
    measure: Describe,
    *,
    numeric: bool = False,
    allows_text: bool = True,
    contact: str | None = None,
) -> Measurement:
    """`measure` on the two groups. With a `contact`, each unit's effect and sets are kept too."""
    roles = study.sample.roles
    columns = variable_columns(roles, variables)
    left_out: Notes = ()
    if not allows_text:
        columns, left_out = without_text(columns, were_named=variables is not None)
    groups = study.groups(u)
    described = describe(study.sample, columns, numeric)
    quantities, sizes = measure(groups, described.sample, described.variables)
    ties = tuple(note for own in sizes.values() for note in own.notes)
    measurement = Measurement(
        quantities,
        notes=left_out + described.notes + groups.notes + ties,
        groups={study.label(at): own.columns for at, own in sizes.items()},
        recorded={"variables": described.definitions, "traits": traits(roles, columns)},
    )
    if contact is None:
        return measurement
    sets, notes = keep_sets(groups, described.sample.row_by_row(), contact)
    counted = {label: own | sets.columns[label] for label, own in measurement.groups.items()}
    notes += (_NEAREST,) * (contact == "nearest" and _has_directions(study))
    return replace(measurement, groups=counted, sets=sets, notes=measurement.notes + notes)


def _has_directions(study: Study) -> bool:
    """Whether units with the same effect can err in different ways. Tied cells cannot."""
    parts = study.sample.layout.moderators(study.effects.estimand.is_linear)
    has_numbers = any(level is None for _, level in parts)
    return has_numbers and (study.taus > 1 or len({name for name, _ in parts}) > 1)
