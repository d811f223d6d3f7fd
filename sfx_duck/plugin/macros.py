"""Define the macros, and the Python functions behind them, on a connection.

Each macro is sql/analysis_macro.sql with its blanks filled. It passes its arguments as JSON to a
scalar Python function, which gives back a struct: an error's message, or a list of rows.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from sfx_duck.analyses.analysis import Verb
from sfx_duck.analyses.registry import TABLES, VERBS
from sfx_duck.engine.turns import turn_of
from sfx_duck.errors import OptionError
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.options.storage import SCHEMA_OPTION, STORAGE_OPTIONS
from sfx_duck.plugin.call_data import FINGERPRINT_SQL
from sfx_duck.plugin.calls import CallFailure, CallRunner
from sfx_duck.plugin.macro_call import MacroCall, left_out_value, options_of_all_verbs
from sfx_duck.readers.formats import COMPRESSION_SUFFIXES, FORMATS
from sfx_duck.sqltext import literal, quote, scratch_name, script, text
from sfx_duck.store.duck.connecting import as_store_error, connection_in

_ANALYSIS_SINCE = 2  # the release that added the parameter `analysis`


@dataclass(frozen=True)
class Macro:
    """A table macro, such as sfx_spe."""

    name: str
    tables: tuple[str, ...]  # it returns the first of these that the analysis made
    verb: Verb | None = None  # None for a table that every analysis has

    @property
    def defaults(self) -> dict[str, str]:
        """The parameters that follow `data` and `formula`, in order, with each default's SQL."""
        of_verb = options_of_all_verbs() if self.verb is None else self.verb.options
        options = [*FIT_OPTIONS, *of_verb, *STORAGE_OPTIONS]
        parameters = [(option.since, option.name, left_out_value(option)) for option in options]
        if self.verb is None:
            parameters.append((_ANALYSIS_SINCE, "analysis", None))
        # SQL may give options by position, so those of a later release come last.
        parameters.sort(key=lambda parameter: parameter[0])
        return {name: literal(default) for _, name, default in parameters}

    @property
    def column_types(self) -> dict[str, str]:
        """The SQL type of each column of any of its tables."""
        column_types = {}
        for table in self.tables:
            for column, (sql_type, _comment) in TABLES[table].columns.items():
                column_types[column] = sql_type
        if "comparison" in column_types:  # it ends each table, and SQL selects in this order
            column_types["comparison"] = column_types.pop("comparison")
        return column_types


def _all_macros() -> list[Macro]:
    macros = []
    for verb in VERBS.values():
        for name, tables in verb.macros.items():
            macros.append(Macro(name, tables, verb))
    macros.append(Macro("sfx_notes", tables=("notes",)))
    macros.append(Macro("sfx_variation", tables=("variation",)))
    return macros


MACROS = _all_macros()


def register(connection: Any) -> None:
    """Add a table macro for the study and for each analysis: sfx_study, sfx_spe, and so on.

    connection: a DuckDB connection or an Ibis DuckDB backend. The macros last as long as it does.

        FROM sfx_spe('loans', 'deny ~ black + p_irat', var := 'black', method := 'logit')
    """
    duckdb_connection = connection_in(connection)
    if duckdb_connection is None:
        raise OptionError(
            "register takes a DuckDB connection or an Ibis DuckDB backend, "
            f"not {type(connection).__name__}."
        )
    with as_store_error("add the macros"), turn_of(duckdb_connection):
        macros_sql = add_functions(duckdb_connection)
        duckdb_connection.execute(macros_sql)


def add_functions(
    connection: DuckDBPyConnection,
    warn: Callable[[str], None] = lambda warning: None,
    schema: str | None = None,
) -> str:
    """Add the Python functions, and give the SQL that defines the macros on top of them.

    That SQL can be run on this connection or on any of its cursors. `warn` is called with each
    warning of an analysis. `schema` gets the runs of calls that name none.
    """
    runner = CallRunner(connection.cursor(), warn, SCHEMA_OPTION.checked(schema))
    # Functions belong to the whole database, where another connection may have added its own.
    # So they get names that cannot collide.
    listener = scratch_name("function")
    boolean = duckdb.sqltype("BOOLEAN")
    connection.create_function(listener, runner.interrupts.listen, [boolean], boolean)

    definitions = []
    for macro in MACROS:
        function = scratch_name("function")
        connection.create_function(
            function,
            _python_function(macro, runner),
            [duckdb.sqltype("VARCHAR")],
            duckdb.sqltype(_return_type(macro)),
            side_effects=True,  # or the optimiser would call it while planning, maybe twice
        )
        definitions.append(_definition(macro, function, listener))
    return ";\n".join(definitions)


def _python_function(macro: Macro, runner: CallRunner) -> Callable[[str], dict[str, Any]]:
    """The function behind a macro. It takes the call's JSON, and gives a `_return_type`."""
    null_row = dict.fromkeys(macro.column_types)

    def answer_call(request: str) -> dict[str, Any]:
        rows: list[dict[str, Any]] = []
        for answer in runner.answers(macro.verb, MacroCall.from_json(request)):
            if isinstance(answer, CallFailure):
                return {"error": answer.message, "rows": None}
            table = next((answer[name] for name in macro.tables if name in answer), None)
            if table is None:  # as `arms`, of a fit with one comparison
                continue
            # Analyses of one fit have the same rows of `variation`.
            new_rows = [row for row in table.to_pylist() if row not in rows]
            rows += new_rows
        return {"error": None, "rows": [null_row | row for row in rows]}

    return answer_call


def _return_type(macro: Macro) -> str:
    fields = [f"{quote(column)} {sql_type}" for column, sql_type in macro.column_types.items()]
    return f'STRUCT("error" VARCHAR, "rows" STRUCT({", ".join(fields)})[])'


def _definition(macro: Macro, function: str, listener: str) -> str:
    """The statement that creates a macro. `function` and `listener` name its Python functions."""
    if macro.verb is None:
        data_and_formula = "data := NULL::TEXT, formula := NULL::TEXT"
    else:
        data_and_formula = "data, formula"
    option_parameters, option_fields = [], []
    for name, default in macro.defaults.items():
        option_parameters.append(f"{quote(name)} := {default}")
        option_fields.append(f"{text(name)}: {quote(name)}")
    return script("analysis_macro").format(
        name=macro.name,
        data_and_formula=data_and_formula,
        option_parameters=", ".join(option_parameters),
        option_fields=", ".join(option_fields),
        columns=_selected_columns(macro),
        function=function,
        listener=listener,
        query=_data_as_query(),
        fingerprint=FINGERPRINT_SQL,
    )


def _selected_columns(macro: Macro) -> str:
    """SQL that selects the first table's columns, unless an option chooses another table."""
    default_table, *other_tables = [TABLES[name] for name in macro.tables]
    branches = []
    for table in other_tables:
        if table.only_with is not None:
            option, value = table.only_with
            columns = _list_of_texts(table.columns)
            branches.append(f"WHEN {quote(option)} = {literal(value)} THEN {columns}")
    if not branches:
        return "*"
    return f"COLUMNS(CASE {' '.join(branches)} ELSE {_list_of_texts(default_table.columns)} END)"


def _list_of_texts(values: Iterable[str]) -> str:
    return f"[{', '.join(map(text, values))}]"


@functools.cache
def _data_as_query() -> str:
    """SQL that turns the argument `data` into a query, or into NULL for the path of a file."""
    suffixes: list[str] = []
    for file_format in FORMATS.values():
        suffixes += file_format.suffixes
    suffixes += COMPRESSION_SUFFIXES
    extensions = "|".join(suffix.removeprefix(".") for suffix in suffixes)
    return script("data_query").format(extensions=extensions)
