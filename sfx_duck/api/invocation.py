"""One analysis or study that is asked for from SQL or the shell, and stored if it names a run.

There, a single call does what Python does in two: `sfx.spe(...)` and then `.write(...)`. So the
destination can be checked before the analysis starts.

`home`, below, is the database that holds the data, if there is one. A run is stored there unless
the option `into` names another.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.analyses.analysis import Verb
from sfx_duck.analyses.study import PARTS, STUDY
from sfx_duck.api.functions import analyse
from sfx_duck.errors import OptionError
from sfx_duck.options.option import checked_values
from sfx_duck.options.storage import STORAGE_OPTIONS, Storage
from sfx_duck.passwords import without_passwords
from sfx_duck.results.result import Result, analyses_of
from sfx_duck.store import in_schema, open_destination
from sfx_duck.tables.findings import Findings


@dataclass(frozen=True)
class Invocation:
    """All that was asked for, except for the data itself."""

    verb: Verb
    formula: str
    options: Mapping[str, Any]  # of the fit and of the verb, not yet checked
    storage: Storage
    source: str  # describes the data, for the table `runs`
    # Takes the verb, formula, data and options. The macros put in one that reuses fits.
    run_verb: Callable[[Verb, str, Any, Mapping[str, Any]], Result] = analyse

    @classmethod
    def of(cls, verb: Verb, formula: str, given: Mapping[str, Any], source: str) -> Invocation:
        """From all the options that were given. Those about storage are checked and set apart."""
        storage = checked_values(STORAGE_OPTIONS, given)
        if storage["run"] is None:
            for name, value in storage.items():
                if value:
                    raise OptionError(f"The option {name} needs run: a name to store it under.")
        return cls(
            verb,
            formula,
            options={name: value for name, value in given.items() if name not in storage},
            storage=Storage(**storage),
            source=without_passwords(source, source),
        )

    def carry_out(self, data: Any, home: Any) -> Result:
        """Check, compute and store. The destination is not held open while the analysis runs."""
        self.check_destination(home)
        analyses = self.compute(data)
        self.store(analyses, home)
        return Result(*analyses)

    def check_destination(self, home: Any) -> None:
        """Refuse at once a write that would be refused after a long computation."""
        run = self.storage.run
        if run is None:
            return
        from sfx_duck.store.write import check_ahead  # the store is slow to import

        with open_destination(self._destination(home), "check") as destination:
            check_ahead(destination, run, self.storage.replace, self._record_known_ahead())

    def compute(self, data: Any) -> list[Findings]:
        """Fit the model, and run the analysis or all those of the study."""
        result = self.run_verb(self.verb, self.formula, data, self.options)
        return [
            replace(findings, record=replace(findings.record, source=self.source))
            for findings in analyses_of(result)
        ]

    def store(self, analyses: Sequence[Findings], home: Any) -> None:
        """Write the findings, if a run was named."""
        storage = self.storage
        if storage.run is None:
            return
        from sfx_duck.store.write import write_result

        write_result(
            analyses,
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
        first_analysis = next(iter(PARTS)) if self.verb is STUDY else self.verb.name
        record: dict[str, Any] = {"analysis": first_analysis, "formula": self.formula}
        numeric_options = ["seed", "alpha"]
        if self.options.get("replicate_weights") is None:  # else their number sets the draws
            numeric_options.append("draws")
        for name in numeric_options:
            if type(self.options.get(name)) in (int, float):
                record[name] = self.options[name]
        for option in self.verb.options:
            if option.name == "interest":  # a run can hold one `ca` for each interest
                record["interest"] = option.checked(self.options.get("interest", option.default))
        return record
