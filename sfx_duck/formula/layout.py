"""The recipe that turns staged columns into design matrices.

A staged column is one that was copied out of the database: a number such as log(x), or the level
codes of a categorical factor. Design columns are products of those, formed for one batch of rows
at a time. The recipe is plain data, so it is safe to send to another machine.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

# A staged column's name, and a level's code. With a code it stands for that level's indicator,
# and with None for the column's own values.
Multiplicand = tuple[str, int | None]


@dataclass(frozen=True)
class Product:
    """A constant times staged columns, or indicators of their levels."""

    constant: float = 1.0
    parts: tuple[Multiplicand, ...] = ()

    def __mul__(self, other: Product) -> Product:
        constant = self.constant * other.constant
        if constant == 0:
            return Product(constant)
        return Product(constant, self.parts + other.parts)


@dataclass(frozen=True)
class Move:
    """How the design changes in one comparison of `var`. The fields are those of `Layout`."""

    base: tuple[Product, ...]
    changed: tuple[int, ...]
    change: tuple[tuple[Product, ...], ...]
    of_var_alone: tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """The design, and how it changes with `var`, the variable whose effect is measured."""

    names: tuple[str, ...]  # of the design columns
    outcome: str  # the name of a staged column
    offset: str | None  # likewise
    continuous: bool  # whether the effect is a derivative, and not a change from low to high
    observed: tuple[Product, ...]  # each design column, with `var` as it is in the data
    base: tuple[Product, ...]  # the same with `var` at its low value; if continuous, `observed`
    changed: tuple[int, ...]  # the positions of the design columns that move with `var`
    # For each of those, a sum of products: its derivative, or its value at high less that at low.
    change: tuple[tuple[Product, ...], ...]
    of_var: frozenset[str] = frozenset()  # the staged columns whose values depend on `var`
    of_var_alone: tuple[int, ...] = ()  # the design columns that depend on nothing else
    flexible_columns: int = 0  # how many of the last design columns are not the formula's
    scale: str = "difference"  # the option. Under "elasticity", derivatives are in log(`var`)
    moves: tuple[Move, ...] = ()  # of each comparison of the fit. The fields above are of one.

    def of_comparison(self, position: int) -> Layout:
        """The same design, changing as it does in another comparison."""
        move = self.moves[position]
        flexible_base = self.base[len(move.base) :]
        return replace(
            self,
            base=move.base + flexible_base,
            changed=move.changed,
            change=move.change,
            of_var_alone=move.of_var_alone,
        )

    def moderators(self, is_linear: bool) -> set[Multiplicand]:
        """The staged columns and levels that a row's effect depends on.

        Under a nonlinear link the effect depends on the linear predictor, and so on all of them.
        """
        moderators: set[Multiplicand] = set()
        for products in self.change:
            for product in products:
                moderators.update(product.parts)
        if not is_linear:
            for product in self.base:
                moderators.update(product.parts)
        return moderators
