"""Tell the instruments of R's `ivreg` from fixed effects: both follow '|' in a formula.

`ivreg` lists the exogenous terms again after the bar, with an instrument for each other term, as in
`y ~ d + x | z + x`. Where the counts allow that reading, each of these is a sign of it: a numeric
term that is repeated, a column with fractions, and a new column with two values. Fixed effects are
seldom any of those. A repeat with another sign gets an error, and anything less a warning.
"""

from __future__ import annotations

import itertools

from sfx_duck.columns import Column
from sfx_duck.errors import FormulaError, listing
from sfx_duck.formula.syntax import NO_INSTRUMENTS, Name, column_names
from sfx_duck.formula.terms import Formula
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.columns.panel import Structure
from sfx_duck.sample.columns.selection import Selection


def check_for_instruments(selection: Selection, formula: Formula, structure: Structure) -> Notes:
    """Refuse a formula that is clearly `ivreg`'s, and warn of one that may be."""
    after_bar = {frozenset(names) for names in formula.fixed_effects}
    before_bar = set()
    for term in formula.written_terms:
        before_bar.add(frozenset(itertools.chain.from_iterable(map(column_names, term))))
    endogenous, instruments = before_bar - after_bar, after_bar - before_bar
    if not 0 < len(endogenous) <= len(instruments):
        return ()

    signs, has_repeat = 0, False
    for grouping in structure.fixed_effects:
        column, *others = grouping.columns
        if others or not column.is_number or not grouping.is_timeless:
            continue
        is_repeated = (Name(column.name),) in formula.written_terms
        has_repeat |= is_repeated
        # Beside other fixed effects, a binary one is more likely a group, such as `treated`.
        is_binary = grouping.levels == 2 and len(instruments) == 1
        if is_repeated or is_binary:
            signs += 1
        if _has_fractions(selection, column):
            signs += 1
    if not signs:
        return ()
    names = listing(grouping.name for grouping in structure.fixed_effects)
    if signs == 1 or not has_repeat:
        return (
            warning(f"The fixed effects of {names} may be meant as instruments. {NO_INSTRUMENTS}"),
        )
    raise FormulaError(
        f"The formula looks like one for ivreg, with the instruments {names}. {NO_INSTRUMENTS} "
        "If fixed effects are meant, leave their columns out before the '|'."
    )


def _has_fractions(selection: Selection, column: Column) -> bool:
    if column.is_integer:
        return False
    (rows,) = selection.aggregate([count_if(f"{column.number} <> floor({column.number})")])
    return rows > 0
