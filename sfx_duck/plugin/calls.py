"""Answer the calls of the macros: run each analysis while the statement that called it waits.

The answers to a connection's latest statement are remembered. So equal calls in one statement, as
in a self-join, share one analysis and one write. And sfx_notes() or sfx_variation(), without
arguments, can report on the statement before.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import pyarrow as pa
from duckdb import DuckDBPyConnection

from sfx_duck.analyses.analysis import Verb
from sfx_duck.analyses.registry import VERBS
from sfx_duck.api.invocation import Invocation
from sfx_duck.errors import OptionError, SfxError, suggestion
from sfx_duck.plugin.call_data import current_setting
from sfx_duck.plugin.interrupts import InterruptRelay
from sfx_duck.plugin.macro_call import MacroCall
from sfx_duck.plugin.shared_fits import FitCache
from sfx_duck.results.result import analyses_of
from sfx_duck.sqltext import text
from sfx_duck.store.duck.attached import home_of_query

INTERRUPTED_MESSAGE = "The analysis was interrupted."
_DEFAULT_ANALYSIS = "spe"
# Answers are remembered for so many connections. Under dbt, each model has its own.
_MOST_CONNECTIONS = 64


@dataclass(frozen=True)
class CallFailure:
    """An error for the macro to raise. Raised in Python, it would reach the user as a traceback."""

    message: str


Answer = dict[str, pa.Table] | CallFailure  # an analysis's tables by name, or why there are none


@dataclass(frozen=True)
class _Statement:
    """A statement that called for an analysis."""

    id: int
    answers: dict[str, Answer] = field(default_factory=dict)  # by the JSON of a call's arguments


class CallRunner:
    """Runs the analyses that the macros of one registration ask for, one at a time."""

    def __init__(
        self, cursor: DuckDBPyConnection, warn: Callable[[str], None], schema: str | None = None
    ) -> None:
        """`cursor` must not be the caller's connection: that is busy, so a query would hang."""
        self.interrupts = InterruptRelay()
        self._fits = FitCache(cursor)
        self._warn = warn
        self._schema = schema  # for the runs of calls that name none
        self._lock = threading.Lock()
        # By the connection's id. The connection that called longest ago is first.
        self._latest_statements: dict[int, _Statement] = {}

    def answers(self, verb: Verb | None, call: MacroCall) -> list[Answer]:
        """The answer to a call, or all those of the previous statement if it asks for them.

        `verb` is None for sfx_notes and sfx_variation, which serve every analysis.
        """
        with self._lock:
            if verb is not None:
                return [self._answer(verb, call)]
            if call.data is None and call.formula is None:
                return self._previous_answers(call)
            name = _DEFAULT_ANALYSIS if call.analysis_name is None else str(call.analysis_name)
            if name not in VERBS:
                return [CallFailure(f"There is no analysis {name!r}. {suggestion(name, VERBS)}")]
            return [self._answer(VERBS[name], call)]

    def _previous_answers(self, call: MacroCall) -> list[Answer]:
        if call.analysis_name is not None or call.given_options:
            return [CallFailure("Options need the data and the formula before them.")]
        statement = self._latest_statements.get(call.connection_id)
        if statement is None:
            message = "No analysis has run on this connection. Give the data, formula and options."
            return [CallFailure(message)]
        return list(statement.answers.values())

    def _answer(self, verb: Verb, call: MacroCall) -> Answer:
        answers = self._remember_statement(call).answers
        options = sorted(call.given_options.items())
        key = json.dumps([verb.name, call.data, call.formula, options])
        if key not in answers:
            try:
                answers[key] = self._run(verb, call)
            except SfxError as error:
                answers[key] = CallFailure(str(error))
            except KeyboardInterrupt:
                answers[key] = CallFailure(INTERRUPTED_MESSAGE)
        return answers[key]

    def _remember_statement(self, call: MacroCall) -> _Statement:
        """The call's statement, which becomes the latest one of its connection."""
        statement = self._latest_statements.pop(call.connection_id, None)
        if statement is None or statement.id != call.statement_id:
            statement = _Statement(call.statement_id)
        self._latest_statements[call.connection_id] = statement
        if len(self._latest_statements) > _MOST_CONNECTIONS:
            oldest_connection = next(iter(self._latest_statements))
            del self._latest_statements[oldest_connection]
        return statement

    def _run(self, verb: Verb, call: MacroCall) -> dict[str, pa.Table]:
        """Run the analysis, store it if the call names a run, and give its tables."""
        for name, value in (("data", call.data), ("formula", call.formula)):
            if not isinstance(value, str):
                raise OptionError(f"{name} must be text, not {value!r}.")
        options = call.given_options
        if "run" in options:
            options.setdefault("schema", self._schema)
        invocation = Invocation.of(verb, call.formula, options, source=call.data)
        uses_files = call.query is None or invocation.storage.into is not None

        with (
            self._fits.borrow(call, invocation.options) as shared_fit,
            self.interrupts.interruptible(shared_fit.interrupt),
        ):
            if uses_files:
                _check_file_access(shared_fit.cursor)
            data = shared_fit.refresh_data(call)
            invocation = replace(invocation, run_verb=shared_fit.analyse)
            home = shared_fit.cursor
            if call.query is not None and invocation.storage.run is not None:
                home = home_of_query(home, f"SELECT * FROM query({text(call.query)})")
            result = invocation.carry_out(data, home)
        for warning in result.warnings:
            self._warn(warning)
        analyses = analyses_of(result)
        notes = pa.concat_tables(findings.tables["notes"] for findings in analyses)
        return analyses[0].tables | {"notes": notes}


def _check_file_access(cursor: DuckDBPyConnection) -> None:
    if not current_setting(cursor, "enable_external_access"):
        raise OptionError(
            "This database has enable_external_access off, so data cannot be a file "
            "and into cannot be used. Give a table, and write to this database."
        )
