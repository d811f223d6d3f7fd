"""The arms of a fit with several comparisons, and how each stands against the reference.

The *reference* is the low value of the first pair. An arm that is not compared with it directly is
reached through the others: c against a is b against a, plus c against b.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sfx_duck.sqltext import balanced, double, text


class Step(NamedTuple):
    """One comparison on the way from the reference to an arm."""

    comparison: int  # its position
    sign: int  # 1 from its low value to its high one, and -1 the other way


@dataclass(frozen=True)
class Arms:
    names: Sequence[str]  # in the order in which the pairs name them, so the reference is first
    routes: dict[str, list[Step]]  # by name, of the arms that can be reached: the fewest steps

    @classmethod
    def of(cls, pairs: Sequence[tuple[str, str]]) -> Arms:
        """From the low and the high value of each comparison."""
        names: list[str] = []
        for pair in pairs:
            names += [name for name in pair if name not in names]
        routes: dict[str, list[Step]] = {names[0]: []}
        reached = [names[0]]
        for start in reached:  # which grows, so that the nearest arms are tried first
            for position, (low, high) in enumerate(pairs):
                for origin, end, sign in ((low, high, 1), (high, low, -1)):
                    if origin == start and end not in routes:
                        routes[end] = [*routes[start], Step(position, sign)]
                        reached.append(end)
        return cls(names, routes)

    @property
    def reference(self) -> str:
        return self.names[0]

    @property
    def unlinked(self) -> list[str]:
        """The arms that no chain of comparisons leads to. With any, no arm can be called best."""
        return [name for name in self.names if name not in self.routes]

    def best_sql(self, effects: Sequence[str], scale: str | None, better: str | None = None) -> str:
        """SQL for the name of a row's best arm, from SQL for its effect in each comparison.

        That is the highest, unless a "lower" outcome is better. Of equal arms the earlier wins.
        It is NULL if an effect that it needs is.
        """
        if self.unlinked:
            return "CAST(NULL AS VARCHAR)"
        heights = {name: self._height_sql(name, effects, scale) for name in self.names}
        beats = "<=" if better == "lower" else ">="
        branches = []
        for name, height in heights.items():
            tests = [f"{height} {beats} {heights[other]}" for other in self.names if other != name]
            branches.append(f"WHEN {balanced('AND', tests)} THEN {text(name)}")
        return f"CASE {' '.join(branches)} END"

    def _height_sql(self, name: str, effects: Sequence[str], scale: str | None) -> str:
        """An arm's outcome less the reference's or, on the relative scale, over it."""
        is_ratio = scale == "relative"
        height = double(1 if is_ratio else 0)
        for comparison, sign in self.routes[name]:
            if is_ratio:
                height += f" {'*' if sign > 0 else '/'} ({double(1)} + {effects[comparison]})"
            else:
                height += f" {'+' if sign > 0 else '-'} {effects[comparison]}"
        return f"({height})"
