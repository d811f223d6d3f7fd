"""The option `where`, which chooses the rows of the whole analysis.

The engine's source is narrowed before anything is read from it. So every later step sees a table
that was filtered beforehand: its row positions, and with them its draws, are those of such a table,
and the other rows are counted nowhere. A table in another system is filtered by that system.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine
from sfx_duck.engine.copied import CopiedEngine
from sfx_duck.engine.tokens import tokens
from sfx_duck.errors import DataError, OptionError
from sfx_duck.notes import Note, Notes
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.resolver import Resolver
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import POSITION, WINDOW_PREFIX, quote, text

_CLOCK_KEYWORD = re.compile(r"(current_date|current_timestamp|localtimestamp)\b", re.IGNORECASE)
_CLOCK_FUNCTION = re.compile(
    r"(now|today|get_current_timestamp|transaction_timestamp|current_localtimestamp)\b",
    re.IGNORECASE,
)
_USE_SUBGROUP_FOR_DOMAINS = Note(
    "where removed rows before the survey's design was read, as suits a whole wave or stratum. For "
    "a domain, such as an age group, use subgroup: it keeps every PSU, and so has the right errors."
)


def choose_rows(engine: Engine, options: FitOptions) -> tuple[FitOptions, Notes]:
    """Narrow the engine's source. Returns the options with `where` as text, and notes."""
    if options.where is None:
        return options, ()
    condition = _read_condition(engine, options)
    if isinstance(engine, CopiedEngine):
        has_rows = engine.keep_rows(_for_other_system(engine, options.where, condition))
    else:
        _filter_in_place(engine, condition, is_keyed=options.row_id is not None)
        first_row = engine.fetch(f"SELECT 1 AS one FROM ({engine.source.sql}) AS chosen LIMIT 1")
        has_rows = len(first_row) > 0
    if not has_rows:
        raise DataError(
            f"where keeps no row: none has {condition.definition:.200}. Check its values and "
            "their letter case. A comparison with a missing value is never true."
        )

    notes = [Note(f"Only the rows where {condition.definition} were analysed."), *condition.notes]
    has_weighted_clusters = options.cluster and options.weights is not None
    if options.strata or options.replicate_weights is not None or has_weighted_clusters:
        notes.append(_USE_SUBGROUP_FOR_DOMAINS)
    return replace(options, where=condition.definition), tuple(notes)


@dataclass(frozen=True)
class _ResolverWithoutRows(Resolver):
    """Reads no row, since a row that `where` leaves out must not be copied."""

    def is_flag(self, column: Column) -> bool:
        return True  # so that `a & b > 0` must show by brackets that it means bits


def _read_condition(engine: Engine, options: FitOptions) -> Column:
    """`where` as a checked expression that does not read the clock."""
    try:
        condition = _ResolverWithoutRows(engine).expression(options.where, "where")
    except DataError as error:
        if options.imputations is None or isinstance(options.imputations, str):
            raise
        raise DataError(
            f"{error} All implicates must have the same rows, so to choose by an imputed "
            "variable, use subgroup."
        ) from None
    if condition.type != "BOOLEAN":
        raise OptionError(
            f"where must be true or false for each row, but {condition.name!r} is "
            f"{condition.type.split('(')[0]}. Write a comparison, such as '{condition.name} = 1'."
        )
    return replace(condition, sql=_with_clock_stopped(engine, condition.sql))


def _with_clock_stopped(engine: Engine, sql: str) -> str:
    """The SQL with the present time written out, so that every pass keeps the same rows.

    Columns are in quotes by now, and so cannot be taken for the clock.
    """
    pieces = [token.text for token in tokens(sql)]
    for place, piece in enumerate(pieces):
        is_called = [following[:1] for following in pieces[place + 1 : place + 3]] == ["(", ")"]
        if keyword := _CLOCK_KEYWORD.match(piece):
            pieces[place] = _present_value(engine, keyword[0])
        elif is_called and (function := _CLOCK_FUNCTION.match(piece)):
            pieces[place] = _present_value(engine, f"{function[0]}()")
        else:
            continue
        if is_called:
            pieces[place + 1 : place + 3] = ["", ""]
    return "".join(pieces)


def _present_value(engine: Engine, clock: str) -> str:
    sql_type = engine.types(f"SELECT {clock} AS value")["value"]
    (written,) = engine.fetch(f"SELECT CAST({clock} AS VARCHAR) AS value")["value"].to_pylist()
    return f"CAST({text(written)} AS {sql_type}) "


def _filter_in_place(engine: Engine, condition: Column, is_keyed: bool) -> None:
    """Make the source's query that of the chosen rows, in their order."""
    source = engine.source
    if WINDOW_PREFIX not in condition.sql:
        chosen = f"SELECT * FROM ({source.sql}) AS source WHERE {condition.sql}"
    else:
        # A window shuffles the rows. Without a row_id, their order decides the draws.
        engine.make_repeatable(is_keyed)
        rows = Selection(engine, (condition,)).table(positioned=not is_keyed)
        chosen = f"SELECT {', '.join(map(quote, source.types))} FROM {rows} WHERE {condition.sql}"
        if not is_keyed:
            chosen += f" ORDER BY {POSITION}"
    source.sql = chosen
    source.numbered = None  # it counts the other rows too


def _for_other_system(engine: CopiedEngine, given: Any, condition: Column) -> Any:
    """The condition as the engine's `RemoteTable` takes it."""
    if engine.remote.takes_ibis_conditions:
        from sfx_duck.api.backend_condition import backend_condition  # which imports Ibis

        return backend_condition(engine, given, condition)
    if WINDOW_PREFIX in condition.sql:
        raise DataError(
            "where cannot have a window function here, since the rows are chosen before they are "
            "copied. Filter the data first, and pass the result."
        )
    return condition.sql
