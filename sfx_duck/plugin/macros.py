"""Define the macros, and the Python functions behind them, on a connection."""

from __future__ import annotations

import functools
from typing import Any

import duckdb

from sfx_duck import api
from sfx_duck.errors import OptionError
from sfx_duck.fit_object import Fit
from sfx_duck.output.tables import TABLES
from sfx_duck.plugin.calls import DEFAULT, FINGERPRINT, Calls
from sfx_duck.readers.formats import FORMATS, PACKED_SUFFIXES
from sfx_duck.sqltext import quote, scratch_name, script, text
from sfx_duck.store.database import connection_in, translated
from sfx_duck.store.job import STORAGE_OPTIONS, option_names

# Each macro's analysis, and the tables that it may return.
MACROS = {
    "sfx_spe": ("spe", ["spe"]),
    "sfx_ape": ("spe", ["ape"]),
    "sfx_ca": ("ca", ["ca_moments", "ca_dist"]),
    "sfx_subpop": ("subpop", ["subpop_stats"]),
    "sfx_contrast": ("contrast", ["spe_contrast"]),
}


def register(connection: Any) -> None:
    """Add the table macros sfx_spe, sfx_ape, sfx_ca, sfx_subpop and sfx_contrast.

    connection: a DuckDB connection or an Ibis DuckDB backend. The macros last as long as it does.

        FROM sfx_spe('loans', 'deny ~ black + p_irat', var := 'black', method := 'logit')
    """
    given, connection = connection, connection_in(connection)
    if connection is None:
        raise OptionError(
            "register takes a DuckDB connection or an Ibis DuckDB backend, "
            f"not {type(given).__name__}."
        )
    with translated("add the macros"):
        calls = Calls(connection.cursor())
        listener, flag = scratch_name("function"), duckdb.sqltype("BOOLEAN")
        connection.create_function(listener, calls.interruption.listen, [flag], flag)
        for name, (analysis, tables) in MACROS.items():
            # Functions belong to the whole database, where another connection may have its own.
            function = scratch_name("function")
            connection.create_function(
                function,
                _answerer(calls, analysis, tables),
                [duckdb.sqltype("VARCHAR")],
                duckdb.sqltype(_answer_type(tables)),
                side_effects=True,  # or the optimiser would call it while planning, maybe twice
            )
            connection.execute(_macro(name, function, listener, analysis, tables))


def _answerer(calls: Calls, analysis: str, tables: list[str]) -> Any:
    columns = _columns(tables)

    def answer(request: str) -> dict[str, Any]:
        found = calls.answer(analysis, request)
        if isinstance(found, str):
            return {"error": found, "rows": None}
        rows = next(found[name] for name in tables if name in found).to_pylist()
        return {"error": None, "rows": [dict.fromkeys(columns) | row for row in rows]}

    return answer


def _columns(tables: list[str]) -> dict[str, str]:
    return {name: kind for table in tables for name, (kind, _) in TABLES[table].columns.items()}


def _answer_type(tables: list[str]) -> str:
    fields = ", ".join(f"{quote(name)} {kind}" for name, kind in _columns(tables).items())
    return f'STRUCT("error" VARCHAR, "rows" STRUCT({fields})[])'


def _macro(name: str, function: str, listener: str, analysis: str, tables: list[str]) -> str:
    options = [*option_names(api.fit), *option_names(getattr(Fit, analysis))]
    options += STORAGE_OPTIONS
    columns = "*"
    if len(tables) > 1:
        means, cdfs = (", ".join(map(text, TABLES[table].columns)) for table in tables)
        columns = f"COLUMNS(CASE WHEN interest = 'dist' THEN [{cdfs}] ELSE [{means}] END)"
    return script("analysis_macro").format(
        name=name,
        function=function,
        listener=listener,
        # NULL stands for the default, except for `grid`, where None has a meaning of its own.
        parameters=", ".join(
            f"{quote(option)} := {text(DEFAULT) if option == 'grid' else 'NULL'}"
            for option in options
        ),
        options=", ".join(f"{text(option)}: {quote(option)}" for option in options),
        columns=columns,
        query=_query_of_data(),
        fingerprint=FINGERPRINT,
    )


@functools.cache
def _query_of_data() -> str:
    """SQL that turns the argument `data` into a query; NULL for the path of a file."""
    suffixes = [suffix for known in FORMATS.values() for suffix in known.suffixes]
    endings = "|".join(suffix[1:] for suffix in (*suffixes, *PACKED_SUFFIXES))
    return script("data_query").format(endings=endings)
