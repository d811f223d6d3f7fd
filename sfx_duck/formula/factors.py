"""The levels of a categorical factor in a formula: their values, their names and their order.

`cut`, `qcut` and an `ifelse` between texts make new levels. `C`, `factor`, `as.factor` and
`relevel` only *declare* their input categorical, and may put its levels in another order. The
first level is the reference.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sfx_duck import limits
from sfx_duck.errors import DataError, FormulaError, listing, suggestion
from sfx_duck.formula.bases import TermFreezer
from sfx_duck.formula.functions import (
    CUTS,
    boolean_setting,
    is_categorical,
    list_setting,
    numbers_setting,
    whole_setting,
)
from sfx_duck.formula.syntax import Binary, Call, Name, Node, Number, Sum, Text, label


def without_declarations(node: Node) -> Node:
    """What is inside any declarations: the `x` of `C(x)`, or the cut of `relevel(cut(x, 3), 2)`."""
    while isinstance(node, Call) and is_categorical(node) and node.function not in CUTS:
        node = node.arguments[0]
    return node


def text_levels(node: Node) -> list[str]:
    """The sorted values of ifelse(x > 0, 'up', 'down'). Empty unless every branch is text."""
    match node:
        case Text(value):
            return [value]
        case Call("ifelse", (_, yes, no)):
            yes_texts, no_texts = text_levels(yes), text_levels(no)
            if yes_texts and no_texts:
                return sorted({*yes_texts, *no_texts}, key=lambda text: (text.casefold(), text))
    return []


def number_levels(node: Node, freezer: TermFreezer) -> tuple[Node, dict[float, str]]:
    """A tree that has one value for each level, and the levels' names by those values.

    The names are empty where the values name themselves, as those of a plain column do.
    """
    if isinstance(node, Call) and node.function in CUTS:
        return _numbered_intervals(node, freezer)
    level_names = text_levels(node)
    if level_names:
        node = _with_numbers_for_texts(node, level_names)
    return freezer.frozen(node), _names_by_number(level_names, first=0)


def _with_numbers_for_texts(branch: Node, level_names: list[str]) -> Node:
    """An `ifelse` between texts, with each text replaced by its position in `level_names`."""
    match branch:
        case Call("ifelse", (test, yes, no)):
            yes = _with_numbers_for_texts(yes, level_names)
            no = _with_numbers_for_texts(no, level_names)
            return Call("ifelse", (test, yes, no))
    return Number(float(level_names.index(_level_name(branch))))


def _names_by_number(level_names: list[str], first: int) -> dict[float, str]:
    return {float(number): name for number, name in enumerate(level_names, first)}


class _Break(NamedTuple):
    """A boundary of the intervals of `cut` or `qcut`."""

    value: float
    goes_above: bool  # whether a number equal to it belongs to the interval above

    def is_passed_by(self, number: float) -> bool:
        return number >= self.value if self.goes_above else number > self.value


def _numbered_intervals(call: Call, freezer: TermFreezer) -> tuple[Node, dict[float, str]]:
    """A tree that counts the breaks that x has passed, and the interval's name at each count."""
    x, summary = freezer.summarise_input(call)
    low, high = summary.minimum, summary.maximum
    if call.function == "qcut":
        values = _quantile_breaks(call, freezer, x, low, high)
    else:
        values = _cut_breaks(call, low, high)
    breaks = _with_closed_sides(call, values)
    if not breaks[0].is_passed_by(low) or breaks[-1].is_passed_by(high):
        raise DataError(
            f"{label(call)} leaves some rows in no interval: the values run from {low:g} to "
            f"{high:g}. Widen the breaks, as with -Inf and Inf, or set include.lowest=TRUE."
        )

    indicators = []
    for boundary in breaks:
        operator = ">=" if boundary.goes_above else ">"
        indicators.append((1, Binary(operator, x, Number(boundary.value))))
    return Sum(tuple(indicators)), _names_by_number(_interval_names(call, breaks), first=1)


def _quantile_breaks(
    call: Call, freezer: TermFreezer, x: Node, low: float, high: float
) -> list[float]:
    """The breaks of groups of equal size. Where quantiles tie, there are fewer groups."""
    groups = whole_setting(call, "q", default=4, low=2, high=limits.LEVELS)
    interior = freezer.quantiles(x, np.linspace(0, 1, groups + 1)[1:-1])
    return sorted({low, *interior, high})


def _cut_breaks(call: Call, low: float, high: float) -> list[float]:
    """The breaks as given. A single number asks for so many intervals of equal length."""
    given = numbers_setting(call, "breaks") or []
    if len(given) == 1:
        intervals = whole_setting(call, "breaks", default=2, low=2, high=limits.LEVELS)
        interior = np.linspace(low, high, intervals + 1)[1:-1].tolist()
        margin = (high - low) / 1000  # as in R
        return [low - margin, *interior, high + margin]
    has_repeats = len(set(given)) < len(given)
    if has_repeats or not 2 <= len(given) <= limits.LEVELS:
        raise FormulaError(
            f"{label(call)} needs a number of intervals, or different breaks such as c(0, 18, Inf)."
        )
    return sorted(given)


def _with_closed_sides(call: Call, values: list[float]) -> list[_Break]:
    """The breaks, with the side to which each belongs under `right` and `include.lowest`."""
    is_closed_on_right = boolean_setting(call, "right", default=True)
    breaks = [_Break(value, goes_above=not is_closed_on_right) for value in values]
    if boolean_setting(call, "include.lowest", default=call.function == "qcut"):
        breaks[0] = _Break(values[0], goes_above=True)
        breaks[-1] = _Break(values[-1], goes_above=False)
    return breaks


def _interval_names(call: Call, breaks: list[_Break]) -> list[str]:
    """The call's `labels`, or else names such as (0,18]."""
    names = [_level_name(node) for node in list_setting(call, "labels") or ()]
    if not names:
        for start, end in itertools.pairwise(breaks):
            opening = "[" if start.goes_above else "("
            closing = ")" if end.goes_above else "]"
            names.append(f"{opening}{start.value:g},{end.value:g}{closing}")
    intervals = len(breaks) - 1
    has_repeats = len(set(names)) < len(names)
    if has_repeats or len(names) != intervals:
        raise FormulaError(f"{label(call)} needs {intervals} different labels. Give so many.")
    return names


def reorder_levels(node: Node, levels: Mapping[str, Any]) -> dict[str, Any]:
    """The levels, by name, in the order that the declarations around a factor ask for."""
    if not isinstance(node, Call) or node is without_declarations(node):
        return dict(levels)
    levels = reorder_levels(node.arguments[0], levels)  # the innermost declaration applies first
    order = _listed_order(node, list(levels))
    reference = _reference_level(node, order)
    if reference is not None:
        if reference not in order:
            raise DataError(
                f"In {label(node)}, {reference!r} is no level. {suggestion(reference, order)}"
            )
        order = [reference, *order]  # the dictionary keeps only its first place
    return {name: levels[name] for name in order}


def _listed_order(call: Call, level_names: list[str]) -> list[str]:
    """The names in the order of the setting `levels`, which may also list absent ones."""
    listed = list_setting(call, "levels")
    if listed is None:
        return level_names
    order = [name for name in map(_level_name, listed) if name in level_names]
    left_out = [name for name in level_names if name not in order]
    if left_out:
        raise DataError(
            f"{label(call)} leaves out the levels {listing(left_out)}. "
            "List them too, or filter their rows."
        )
    return order


def _reference_level(call: Call, order: list[str]) -> str | None:
    """The name of the level that `ref=` or `Treatment(...)` puts first, if there is one."""
    settings = dict(call.keywords)
    if isinstance(settings.get("ref"), Number):  # a position among the levels, as in R
        position = whole_setting(call, "ref", default=1, low=1, high=len(order))
        return order[position - 1]
    match settings.get("contrast"):
        case None | Name("Treatment") | Call("Treatment", (), ()):
            return _level_name(settings["ref"]) if "ref" in settings else None
        case Call("Treatment", (level,), ()) | Call("Treatment", (), (("reference", level),)):
            return _level_name(level)
    raise FormulaError(
        f"{label(call)} asks for a contrast other than Treatment('level'). "
        "Leave it out: effects do not depend on a factor's contrasts."
    )


def _level_name(level: Node) -> str:
    """A level that is written in the formula, named as `columns.level_name` names the data's."""
    if isinstance(level, Text):
        return level.value
    name = label(level)
    if name.lower() in ("true", "false"):
        return name.lower()
    return name
