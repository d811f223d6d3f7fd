"""Conditions in DuckDB's SQL that select the rows of one run from a table that holds all runs."""

from __future__ import annotations

from sfx_duck.sqltext import literal, text, with_binary_collation
from sfx_duck.store.parts import PartSelection

# The column `run`, compared letter for letter: the user's connection may ignore letter case.
EXACT_RUN = with_binary_collation("run")


def in_run(run: str) -> str:
    """True for the rows of this run."""
    return f"{EXACT_RUN} = {text(run)}"


def where_run(run: str | None) -> str:
    """A WHERE clause for the rows of this run. With None, no clause, which selects all runs."""
    return "" if run is None else f"WHERE {in_run(run)}"


def in_parts(run: str, parts: PartSelection) -> str:
    """True for the run's rows that belong to these analyses or, with None, for all its rows.

    As in `parts.is_in_parts`, a NULL interest matches any, since the first release stored none.
    """
    if not parts:
        return in_run(run)
    alternatives = [
        f"analysis IS NOT DISTINCT FROM {literal(part.analysis)} "
        f"AND (interest IS NULL OR interest = {literal(part.interest)})"
        for part in parts
    ]
    return f"{in_run(run)} AND ({' OR '.join(alternatives)})"
