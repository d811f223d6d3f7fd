"""One analysis that is asked for from SQL or the shell, and stored if it names a run.

There, a single call does what Python does in two: `sfx.spe(...)` and then `.write(...)`. So the
destination can be checked before the analysis starts.

`home`, below, is the database that holds the data, if there is one. A run is stored there unless
the option `into` names another.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.api.functions import analyse
from sfx_duck.errors import OptionError
from sfx_duck.options.option import checked_values
from sfx_duck.options.storage import STORAGE_OPTIONS, Storage
from sfx_duck.passwords import without_passwords
from sfx_duck.results.result import Result, analyses_of
from sfx_duck.store import in_schema, open_destination
from sfx_duck.store.write import check_ahead, write_result
from sfx_duck.tables.findings import Findings


@dataclass(frozen=True)
class Invocation:
    """All that was asked for, except for the data itself."""

    analysis: Analysis
    formula: str
    options: Mapping[str, Any]  # of the fit and of the analysis, not yet checked
    storage: Storage
    source: str  # describes the data, for the table `runs`
    # Takes the analysis, formula, data and options. The macros put in one that reuses fits.
    run_analysis: Callable[[Analysis, str, Any, Mapping[str, Any]], Result] = analyse

    @classmethod
    def of(
        cls, analysis: Analysis, formula: str, given: Mapping[str, Any], source: str
    ) -> Invocation:
        """From all the options that were given. Those about storage are checked and set apart."""
        storage = checked_values(STORAGE_OPTIONS, given)
        if storage["run"] is None:
            for name, value in storage.items():
                if value:
                    raise OptionError(f"The option {name} needs run: a name to store it under.")
        return cls(
            analysis,
            formula,
            options={name: value for name, value in given.items() if name not in storage},
            storage=Storage(**storage),
            source=without_passwords(source, source),
        )

    def carry_out(self, data: Any, home: Any) -> Result:
        """Check, compute and store. The destination is not held open while the analysis runs."""
        self.check_destination(home)
        findings = self.compute(data)
        self.store(findings, home)
        return Result(findings)

    def check_destination(self, home: Any) -> None:
        """Refuse at once a write that would be refused after a long computation."""
        run = self.storage.run
        if run is None:
            return
        with open_destination(self._destination(home), "check") as destination:
            check_ahead(destination, run, self.storage.replace, self._record_known_ahead())

    def compute(self, data: Any) -> Findings:
        """Fit the model and run the analysis."""
        result = self.run_analysis(self.analysis, self.formula, data, self.options)
        (findings,) = analyses_of(result)
        record = replace(findings.record, source=self.source)
        return replace(findings, record=record)

    def store(self, findings: Findings, home: Any) -> None:
        """Write the findings, if a run was named."""
        storage = self.storage
        if storage.run is None:
            return
        write_result(
            [findings],
            storage.run,
            into=self._destination(home),
            replace=storage.replace,
            weights=storage.write_weights,
            draws=storage.write_draws,
        )

    def _destination(self, home: Any) -> Any:
        if self.storage.into is not None:
            return in_schema(self.storage.into, self.storage.schema)
        if home is None:
            raise OptionError("The option run needs into: a DuckDB file, a folder/ or a URL.")
        return in_schema(home, self.storage.schema)

    def _record_known_ahead(self) -> dict[str, Any]:
        """The columns of `runs` that will hold exactly what was given, whatever the data."""
        record: dict[str, Any] = {"analysis": self.analysis.name, "formula": self.formula}
        numeric_options = ["seed", "alpha"]
        if self.options.get("replicate_weights") is None:  # else their number sets the draws
            numeric_options.append("draws")
        for name in numeric_options:
            if type(self.options.get(name)) in (int, float):
                record[name] = self.options[name]
        for option in self.analysis.options:
            if option.name == "interest":  # a run can hold one `ca` for each interest
                record["interest"] = option.checked(self.options.get("interest", option.default))
        return record
