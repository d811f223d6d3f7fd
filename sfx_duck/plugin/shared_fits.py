"""Calls with the same data and options share one fit, for as long as the data is unchanged.

The fit is the slow step, and a script often asks for several analyses of the same one.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation

from sfx_duck.analyses.analysis import Verb
from sfx_duck.api.fit import Fit
from sfx_duck.api.functions import analyse, fit
from sfx_duck.errors import DataError
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.plugin.call_data import find_data
from sfx_duck.plugin.macro_call import MacroCall
from sfx_duck.results.result import Result, analyses_of
from sfx_duck.tables.findings import Findings, now

MOST_FITS = 2
MOST_ANALYSES = 16  # of one fit: each may hold a temporary table, which goes only with the fit
_FIT_OPTION_NAMES = [option.name for option in FIT_OPTIONS]


class SharedFit:
    """A fit, made on first use, and the analyses of it so far.

    It has a cursor of its own, so that closing it drops their temporary tables.
    """

    def __init__(self, database: DuckDBPyConnection) -> None:
        self.cursor = database.cursor()
        self._database = database
        self._fit: Fit | None = None
        self._data_version: object | None = None  # None if a change in the data would go unseen
        self._findings: dict[str, Sequence[Findings]] = {}  # by the JSON of a verb and its options
        self._has_unfinished_analysis = False

    @property
    def is_worth_keeping(self) -> bool:
        # After a failure or Ctrl-C in an analysis, what the fit has cached may be half made.
        if self._fit is None or self._has_unfinished_analysis:
            return False
        return self._data_version is not None and len(self._findings) < MOST_ANALYSES

    def refresh_data(self, call: MacroCall) -> str | DuckDBPyRelation:
        """The call's data. The fit is forgotten, unless it was made from just these rows."""
        fitted_version = self._data_version
        self._data_version = None  # so that the fit is not kept if anything below fails
        data, version = find_data(self.cursor, call)
        if self._fit is not None:
            is_unchanged = version == fitted_version and self._has_same_row_order(call)
            if not is_unchanged:
                self.close()
                self.cursor = self._database.cursor()
                data, version = find_data(self.cursor, call)
        self._data_version = version
        return data

    def analyse(self, verb: Verb, formula: str, data: Any, options: Mapping[str, Any]) -> Result:
        """What `api.functions.analyse` gives, but from the fit and the findings kept here."""
        if not _has_valid_names(verb, options):
            return analyse(verb, formula, data, options)  # which says what is wrong
        verb_options = _without_fit_options(options)
        checked = verb.checked(verb_options)  # before the fit, which may take long

        key = json.dumps([verb.name, verb_options])
        if key not in self._findings:
            self._has_unfinished_analysis = True
            if self._fit is None:
                self._fit = fit(formula, data, **_fit_options(options))
            method = getattr(self._fit, verb.name)
            self._findings[key] = analyses_of(method(**vars(checked)))
            self._has_unfinished_analysis = False

        analyses = []
        for findings in self._findings[key]:
            analyses.append(replace(findings, record=replace(findings.record, created_at=now())))
        return Result(*analyses)

    def interrupt(self) -> None:
        """Stop the query that is running. Any thread may call this."""
        self.cursor.interrupt()

    def close(self) -> None:
        self._fit = None
        self._findings = {}
        self.cursor.close()

    def _has_same_row_order(self, call: MacroCall) -> bool:
        """The version of a table does not show its rows' order, on which the draws depend."""
        any_findings = next(iter(self._findings.values()))[0]
        if call.query is None or any_findings.check_source is None:
            return True
        try:
            any_findings.check_source()
        except DataError:
            return False
        return True


class FitCache:
    """The few fits that were used most recently."""

    def __init__(self, database: DuckDBPyConnection) -> None:
        self._database = database
        self._fits: dict[str, SharedFit] = {}  # the one that was used longest ago is first

    @contextmanager
    def borrow(self, call: MacroCall, options: Mapping[str, Any]) -> Iterator[SharedFit]:
        """The fit for this call, new or kept. Afterwards it is kept only if it can serve again."""
        key = json.dumps([call.data, call.formula, call.settings, _fit_options(options)])
        shared_fit = self._fits.pop(key, None)
        if shared_fit is None:
            shared_fit = SharedFit(self._database)
        # Make room first, so that no more than MOST_FITS are ever in memory.
        while len(self._fits) >= MOST_FITS:
            oldest = next(iter(self._fits))
            self._fits.pop(oldest).close()
        try:
            yield shared_fit
        finally:
            if shared_fit.is_worth_keeping:
                self._fits[key] = shared_fit
            else:
                shared_fit.close()


def _fit_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in _FIT_OPTION_NAMES if name in options}


def _without_fit_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _FIT_OPTION_NAMES}


def _has_valid_names(verb: Verb, options: Mapping[str, Any]) -> bool:
    """Whether every required option is there, and none that is unknown."""
    required = {"var", *(option.name for option in verb.required)}
    known = {*_FIT_OPTION_NAMES, *(option.name for option in verb.options)}
    return required <= set(options) <= known
