"""Define the macros, and the Python functions behind them, on a connection."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import duckdb

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.registry import ANALYSES, TABLES
from sfx_duck.engine.turns import turn_of
from sfx_duck.errors import OptionError
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.options.shared import STORAGE_OPTIONS
from sfx_duck.plugin.call_data import FINGERPRINT
from sfx_duck.plugin.calls import DEFAULT, Calls
from sfx_duck.readers.formats import FORMATS, PACKED_SUFFIXES
from sfx_duck.sqltext import literal, quote, scratch_name, script, text
from sfx_duck.store.duck.connecting import connection_in, translated


@dataclass(frozen=True)
class Macro:
    name: str
    tables: tuple[str, ...]  # those that it may return
    analysis: Analysis | None = None  # None for a table that every analysis has

    @property
    def defaults(self) -> dict[str, str]:
        """By option. NULL stands for the default, except where None has a meaning of its own."""
        analyses = [self.analysis] if self.analysis else ANALYSES.values()
        options = (*FIT_OPTIONS, *(o for own in analyses for o in own.options), *STORAGE_OPTIONS)
        return {
            own.name: text(DEFAULT) if own.none_word else "NULL"
            for own in sorted(options, key=lambda own: own.since)
        } | ({} if self.analysis else {"analysis": "NULL"})


MACROS = [
    *(Macro(*named, own) for own in ANALYSES.values() for named in own.macros.items()),
    Macro("sfx_notes", ("notes",)),
    Macro("sfx_variation", ("variation",)),
]


def register(connection: Any) -> None:
    """Add a table macro for each analysis: sfx_spe, sfx_ca, and so on.

    connection: a DuckDB connection or an Ibis DuckDB backend. The macros last as long as it does.

        FROM sfx_spe('loans', 'deny ~ black + p_irat', var := 'black', method := 'logit')
    """
    given, connection = connection, connection_in(connection)
    if connection is None:
        raise OptionError(
            "register takes a DuckDB connection or an Ibis DuckDB backend, "
            f"not {type(given).__name__}."
        )
    with translated("add the macros"), turn_of(connection):
        connection.execute(add_functions(connection))


def add_functions(connection: Any, warn: Callable[[str], None] = lambda _: None) -> str:
    """Gives SQL that adds the macros, to this connection or to any of its cursors."""
    calls, statements = Calls(connection.cursor(), warn), []
    listener, flag = scratch_name("function"), duckdb.sqltype("BOOLEAN")
    connection.create_function(listener, calls.interruption.listen, [flag], flag)
    for macro in MACROS:
        # Functions belong to the whole database, where another connection may have its own.
        function = scratch_name("function")
        connection.create_function(
            function,
            _answerer(calls, macro),
            [duckdb.sqltype("VARCHAR")],
            duckdb.sqltype(_answer_type(macro.tables)),
            side_effects=True,  # or the optimiser would call it while planning, maybe twice
        )
        statements.append(_definition(macro, function, listener))
    return ";\n".join(statements)


def _answerer(calls: Calls, macro: Macro) -> Any:
    columns = _columns(macro.tables)

    def answer(request: str) -> dict[str, Any]:
        rows: list[dict[str, Any]] = []
        for found in calls.answers(macro.analysis, request):
            if isinstance(found, str):
                return {"error": found, "rows": None}
            table = next(found[name] for name in macro.tables if name in found)
            # Analyses of one fit repeat each other's variation.
            rows += [row for row in table.to_pylist() if row not in rows]
        return {"error": None, "rows": [dict.fromkeys(columns) | row for row in rows]}

    return answer


def _columns(tables: tuple[str, ...]) -> dict[str, str]:
    return {name: kind for table in tables for name, (kind, _) in TABLES[table].columns.items()}


def _answer_type(tables: tuple[str, ...]) -> str:
    fields = ", ".join(f"{quote(name)} {kind}" for name, kind in _columns(tables).items())
    return f'STRUCT("error" VARCHAR, "rows" STRUCT({fields})[])'


def _definition(macro: Macro, function: str, listener: str) -> str:
    defaults = macro.defaults
    return script("analysis_macro").format(
        name=macro.name,
        function=function,
        listener=listener,
        first="data, formula" if macro.analysis else "data := NULL::TEXT, formula := NULL::TEXT",
        parameters=", ".join(f"{quote(name)} := {value}" for name, value in defaults.items()),
        options=", ".join(f"{text(name)}: {quote(name)}" for name in defaults),
        columns=_chosen_columns(macro.tables),
        query=_query_of_data(),
        fingerprint=FINGERPRINT,
    )


def _chosen_columns(tables: tuple[str, ...]) -> str:
    """The first table's, unless an option chooses another."""
    first, *others = (TABLES[name] for name in tables)
    cases = [
        f"WHEN {quote(own.only_with[0])} = {literal(own.only_with[1])} THEN {_listed(own.columns)}"
        for own in others
        if own.only_with
    ]
    return f"COLUMNS(CASE {' '.join(cases)} ELSE {_listed(first.columns)} END)" if cases else "*"


def _listed(names: Iterable[str]) -> str:
    return f"[{', '.join(map(text, names))}]"


@functools.cache
def _query_of_data() -> str:
    """SQL that turns the argument `data` into a query; NULL for the path of a file."""
    suffixes = [suffix for known in FORMATS.values() for suffix in known.suffixes]
    endings = "|".join(suffix[1:] for suffix in (*suffixes, *PACKED_SUFFIXES))
    return script("data_query").format(endings=endings)
