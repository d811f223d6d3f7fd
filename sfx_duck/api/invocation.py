"""One analysis asked for from SQL or the shell, and stored if it names a run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.api import functions as api
from sfx_duck.errors import OptionError
from sfx_duck.options.option import checked_values
from sfx_duck.options.shared import STORAGE_OPTIONS, StorageOptions
from sfx_duck.results.result import Result, analyses_of
from sfx_duck.store import opened
from sfx_duck.store.urls import without_passwords
from sfx_duck.store.write import check_ahead, write_result
from sfx_duck.tables.findings import Findings


@dataclass(frozen=True)
class Invocation:
    analysis: Analysis
    formula: str
    options: Mapping[str, Any]  # of `fit` and of the analysis
    storage: StorageOptions
    source: str  # what the data is, for `runs`
    analyse: Callable[[Analysis, str, Any, Mapping[str, Any]], Result] = api.analyse

    @classmethod
    def of(
        cls, analysis: Analysis, formula: str, given: Mapping[str, Any], source: str
    ) -> Invocation:
        storage = checked_values(STORAGE_OPTIONS, given)
        options = {name: value for name, value in given.items() if name not in storage}
        for name, value in storage.items():
            if value and storage["run"] is None:
                raise OptionError(f"The option {name} needs run: a name to store it under.")
        return cls(
            analysis, formula, options, StorageOptions(**storage), without_passwords(source, source)
        )

    def carry_out(self, data: Any, home: Any) -> Result:
        """The destination is checked first, and is not held while the analysis runs."""
        self.check(home)
        found = self.compute(data)
        self.store(found, home)
        return Result(found)

    def check(self, home: Any) -> None:
        """Refuse now what would be refused after a long computation."""
        if self.storage.run is not None:
            with opened(self._into(home), "check") as destination:
                check_ahead(destination, self.storage.run, self.storage.replace, self._asked)

    def compute(self, data: Any) -> Findings:
        (found,) = analyses_of(self.analyse(self.analysis, self.formula, data, self.options))
        return replace(found, record=replace(found.record, source=self.source))

    def store(self, found: Findings, home: Any) -> None:
        storage = self.storage
        if storage.run is not None:
            extras = storage.write_weights, storage.write_draws
            write_result([found], storage.run, self._into(home), storage.replace, *extras)

    def _into(self, home: Any) -> Any:
        into = home if self.storage.into is None else self.storage.into
        if into is None:
            raise OptionError("The option run needs into: a DuckDB file, a folder/ or a URL.")
        return into

    @property
    def _asked(self) -> dict[str, Any]:
        """What `runs` will record exactly as it was given."""
        plain = ["seed", "alpha", *["draws"] * (self.options.get("replicate_weights") is None)]
        given = {n: self.options[n] for n in plain if type(self.options.get(n)) in (int, float)}
        for option in (own for own in self.analysis.options if own.name == "interest"):
            given[option.name] = option.checked(self.options.get(option.name, option.default))
        return {"analysis": self.analysis.name, "formula": self.formula, **given}
