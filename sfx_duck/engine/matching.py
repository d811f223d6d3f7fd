"""Add columns that were read later to the rows of an earlier copy.

The server may send its rows in another order, and may have gained, lost or changed some. The
earlier copy decides which rows there are, their order, and the values of its own columns.

Rows are matched on a key: the row_id, or else all of the earlier columns. Rows that share a key are
paired in the order in which they were sent. They are equal in all that was read of them before, so
the pairing matters only if the key has gained rows: then a new one may stand in for an earlier one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.sqltext import balanced, quote


@dataclass(frozen=True)
class Matched:
    """The earlier rows with the later columns."""

    table: str  # a temporary one
    lost_rows: int  # earlier rows that were not found again; their later columns are NULL
    doubtful_rows: int  # earlier rows whose key has gained rows


def match_rows(
    engine: DuckEngine,
    earlier: str,
    later: str,
    key: Sequence[str],
    kept: Sequence[str],
    added: Sequence[str],
) -> Matched:
    """The columns `kept` of the table `earlier`, and beside them those `added` from `later`."""
    items = [f"earlier.{quote(name)}" for name in kept]
    items += [f"later.{quote(name)}" for name in added]
    items.append("later.__sfx_rank IS NULL AS __sfx_is_lost")
    items.append("later.__sfx_equals > earlier.__sfx_equals AS __sfx_is_doubtful")
    is_same = [
        f"(earlier.{column} IS NOT DISTINCT FROM later.{column})"
        for column in [*map(quote, key), "__sfx_rank"]
    ]
    table = engine.create(
        f"SELECT {', '.join(items)} FROM ({_ranked(earlier, key)}) AS earlier "
        f"LEFT JOIN ({_ranked(later, key)}) AS later ON {balanced('AND', is_same)} "
        "ORDER BY earlier.__sfx_place"
    )
    (counts,) = engine.fetch(
        "SELECT count(*) FILTER (__sfx_is_lost) AS lost_rows, "
        f"count(*) FILTER (__sfx_is_doubtful) AS doubtful_rows FROM {table}"
    ).to_pylist()
    return Matched(table, **counts)


def _ranked(table: str, key: Sequence[str]) -> str:
    """Each row with its place in the table, and the number of its equals and its rank in them."""
    equals = f"PARTITION BY {', '.join(map(quote, key))}"
    return (
        f"SELECT *, row_number() OVER ({equals} ORDER BY __sfx_place) AS __sfx_rank, "
        f"count(*) OVER ({equals}) AS __sfx_equals "
        f"FROM (SELECT *, row_number() OVER () AS __sfx_place FROM {table})"
    )
