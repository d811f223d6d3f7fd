"""Calls with the same data and options share one fit, for as long as the data is unchanged."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.api import functions as api
from sfx_duck.api.fit import Fit
from sfx_duck.errors import DataError
from sfx_duck.options.fit import FIT_OPTIONS
from sfx_duck.plugin.call_data import SESSION_SETTINGS, Call, data_and_mark
from sfx_duck.results.result import Result, analyses_of
from sfx_duck.tables.findings import Findings, now

MOST_FITS = 2
MOST_ANALYSES = 16  # of one fit: each may hold a temporary table, which goes only with the fit
_OF_FIT = [option.name for option in FIT_OPTIONS]


class SharedFit:
    """A fit and its analyses, on a cursor that takes their temporary tables with it."""

    def __init__(self, database: Any) -> None:
        self._database = database
        self.cursor = database.cursor()
        self._fit: Fit | None = None
        self._mark: Any = None
        self._found: dict[str, Findings] = {}
        self._is_analysing = False

    @property
    def is_worth_keeping(self) -> bool:
        # After a failure or Ctrl-C in an analysis, what the fit remembers may be half made.
        is_whole = self._fit is not None and not self._is_analysing
        return is_whole and self._mark is not None and len(self._found) < MOST_ANALYSES

    def interrupt(self) -> None:
        self.cursor.interrupt()

    def data_of(self, call: Call) -> Any:
        """The call's data. The fit is forgotten unless it is of just these rows."""
        earlier, self._mark = self._mark, None
        data, mark = data_and_mark(self.cursor, call)
        if self._fit is not None and (mark != earlier or not self._is_in_fitted_order(call)):
            self.close()
            self.cursor = self._database.cursor()
            return self.data_of(call)
        self._mark = mark
        return data

    def _is_in_fitted_order(self, call: Call) -> bool:
        check = next(iter(self._found.values())).check_source
        try:
            if call["query"] is not None and check is not None:
                check()
        except DataError:
            return False
        return True

    def analyse(
        self, analysis: Analysis, formula: str, data: Any, options: Mapping[str, Any]
    ) -> Result:
        own = {name: value for name, value in options.items() if name not in _OF_FIT}
        needed = {"var", *(option.name for option in analysis.required)}
        if needed - options.keys() or own.keys() - {option.name for option in analysis.options}:
            return api.analyse(analysis, formula, data, options)  # which says what is wrong
        asked = analysis.checked(own)  # before the fit, which may take long
        if (key := json.dumps([analysis.name, own])) not in self._found:
            self._is_analysing = True
            if self._fit is None:
                self._fit = api.fit(formula, data, **_fit_options(options))
            (self._found[key],) = analyses_of(getattr(self._fit, analysis.name)(**vars(asked)))
            self._is_analysing = False
        found = self._found[key]
        return Result(replace(found, record=replace(found.record, created_at=now())))

    def close(self) -> None:
        self._fit, self._found = None, {}
        self.cursor.close()


class SharedFits:
    """Those used last."""

    def __init__(self, database: Any) -> None:
        self._database = database
        self._kept: dict[str, SharedFit] = {}

    @contextmanager
    def lent(self, call: Call, options: Mapping[str, Any]) -> Iterator[SharedFit]:
        named = (call[name] for name in ("data", "formula", *SESSION_SETTINGS))
        key = json.dumps([*named, _fit_options(options)])
        shared = self._kept.pop(key, None) or SharedFit(self._database)
        # Now, so that a new fit is never in memory beside as many as may be kept.
        while len(self._kept) >= MOST_FITS:
            self._kept.pop(next(iter(self._kept))).close()
        try:
            yield shared
        finally:
            if shared.is_worth_keeping:
                self._kept[key] = shared
            else:
                shared.close()


def _fit_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in _OF_FIT if name in options}
