"""Run a macro's analysis while the statement that called it waits."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.api.invocation import Invocation
from sfx_duck.errors import OptionError, SfxError, suggestion
from sfx_duck.plugin.call_data import Call, setting
from sfx_duck.plugin.interrupts import Interruption
from sfx_duck.plugin.shared_fits import SharedFits
from sfx_duck.results.result import analyses_of

DEFAULT = "default"
INTERRUPTED = "The analysis was interrupted."
Answer = dict[str, pa.Table] | str  # its tables, or why there are none

_MOST_CONNECTIONS = 64  # whose last answers are kept. Under dbt, each model has its own.
_MEANS_NONE = {own.name for each in ANALYSES.values() for own in each.options if own.none_word}


class Calls:
    def __init__(self, cursor: Any, warn: Callable[[str], None]) -> None:
        # Never the caller's own connection: it is busy, and a query on it would wait for ever.
        self._fits = SharedFits(cursor)
        self._warn = warn
        self.interruption = Interruption()
        self._turn = threading.Lock()
        # By connection: its last statement that called for an analysis, and the answers to it.
        self._last: dict[int, tuple[int, dict[str, Answer]]] = {}

    def answers(self, analysis: Analysis | None, request: str) -> list[Answer]:
        """Without an analysis, the call names one, or asks for those of the last statement."""
        call = json.loads(request)
        with self._turn:
            if analysis is not None:
                return [self._answer(analysis, call)]
            name = call["options"].pop("analysis")
            if call["data"] is None and call["formula"] is None:
                return self._earlier_answers(call, name)
            name = "spe" if name is None else str(name)
            if name not in ANALYSES:
                return [f"There is no analysis {name!r}. {suggestion(name, ANALYSES)}"]
            return [self._answer(ANALYSES[name], call)]

    def _earlier_answers(self, call: Call, analysis: Any) -> list[Answer]:
        if analysis is not None or _given(call):
            return ["Options need the data and the formula before them."]
        if call["connection"] not in self._last:
            return ["No analysis has run on this connection. Give the data, formula and options."]
        return list(self._last[call["connection"]][1].values())

    def _answer(self, analysis: Analysis, call: Call) -> Answer:
        """Equal calls in one statement, as in a self-join, share one analysis and one write."""
        statement, answers = self._last.pop(call["connection"], (None, {}))
        answers = answers if statement == call["statement"] else {}
        self._last[call["connection"]] = call["statement"], answers
        if len(self._last) > _MOST_CONNECTIONS:
            del self._last[next(iter(self._last))]
        given = sorted(_given(call).items())
        if (
            key := json.dumps([analysis.name, call["data"], call["formula"], given])
        ) not in answers:
            try:
                answers[key] = self._tables(analysis, call)
            except SfxError as error:
                # Raised here, it would reach the user wrapped in a Python traceback.
                answers[key] = str(error)
            except KeyboardInterrupt:
                answers[key] = INTERRUPTED
        return answers[key]

    def _tables(self, analysis: Analysis, call: Call) -> dict[str, pa.Table]:
        for name in ("data", "formula"):
            if not isinstance(call[name], str):
                raise OptionError(f"{name} must be text, not {call[name]!r}.")
        invocation = Invocation.of(analysis, call["formula"], _given(call), call["data"])
        uses_files = call["query"] is None or invocation.storage.into is not None
        with self._fits.lent(call, invocation.options) as fit, self.interruption.allowed(fit):
            _check_file_access(fit.cursor, uses_files)
            data = fit.data_of(call)
            result = replace(invocation, analyse=fit.analyse).carry_out(data, fit.cursor)
        for warning in result.warnings:
            self._warn(warning)
        return analyses_of(result)[0].tables


def _given(call: Call) -> dict[str, Any]:
    return {
        name: value
        for name, value in call["options"].items()
        if (value != DEFAULT if name in _MEANS_NONE else value is not None)
    }


def _check_file_access(cursor: Any, uses_files: bool) -> None:
    if uses_files and not setting(cursor, "enable_external_access"):
        raise OptionError(
            "This database has enable_external_access off, so data cannot be a file "
            "and into cannot be used. Give a table, and write to this database."
        )
