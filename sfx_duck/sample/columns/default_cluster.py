"""What draws are clustered on when a formula has fixed effects, and no design is given."""

from __future__ import annotations

from sfx_duck.columns import Column
from sfx_duck.errors import counted
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.columns.panel import Grouping, Structure

_RISK = "resampling rows within its groups would understate errors. cluster= chooses another."


def default_cluster(structure: Structure, absorbs: bool) -> tuple[list[Column], Notes]:
    """The columns to cluster on, which are none if rows are resampled, and a note that says why.

    A panel is clustered on its unit, and other data on the first fixed effect with enough levels.
    """
    fixed_effects, unit, period = structure.fixed_effects, structure.unit, structure.period
    if not fixed_effects:
        return [], _dummy_panel_notes(structure)
    if unit is not None and period is not None:
        return _clustered(unit, f"the unit that is followed over {period.name!r}")

    first = fixed_effects[0]
    usable = [grouping for grouping in fixed_effects if grouping.has_enough_levels]
    chosen = usable[0] if usable else first
    is_period = chosen.columns == (period,)
    # Absorbed effects are not refitted in a draw, so draws must keep their rows together.
    if not absorbs and (is_period or not usable):
        return [], (_unclustered_note(chosen, is_period),)
    if is_period:
        note = Note(
            f"Draws are clustered on {chosen.name!r}, which looks like a period, as no factor is "
            "a unit. If the rows follow units over time, errors may be far too small: give the "
            "unit as cluster=."
        )
        return list(chosen.columns), (note,)
    if chosen is first:
        return _clustered(chosen, "the first fixed effect")
    return _clustered(chosen, "the first fixed effect with enough levels")


def _clustered(grouping: Grouping, reason: str) -> tuple[list[Column], Notes]:
    note = Note(f"Draws are clustered on {grouping.name!r}, {reason}: {_RISK}")
    return list(grouping.columns), (note,)


def _unclustered_note(grouping: Grouping, is_period: bool) -> Note:
    reason = "looks like a period" if is_period else f"has {counted(grouping.levels, 'level')} only"
    return Note(
        f"Draws resample rows, and are not clustered on {grouping.name!r}, which {reason}. "
        "If rows belong together, as those of one unit over time do, give cluster=."
    )


def _dummy_panel_notes(structure: Structure) -> Notes:
    """A formula without '|' is never clustered unasked, so a panel in it gets a warning."""
    unit, period = structure.unit, structure.period
    if unit is None or period is None or not unit.has_enough_levels:
        return ()
    if not structure.is_var_persistent:  # as when an experiment assigns each row by itself
        return ()
    unclustered = warning(
        f"The rows follow each {unit.name!r} over {period.name!r}, but draws resample single rows, "
        f"so the standard errors may be far too small. Give cluster={unit.name!r}."
    )
    return (unclustered,)
