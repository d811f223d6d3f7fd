"""One analysis asked for by name, from SQL or the shell, and stored if it names a run."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any

from sfx_duck import api
from sfx_duck.errors import OptionError
from sfx_duck.fit_object import Fit
from sfx_duck.output.result import Result
from sfx_duck.store.database import writing
from sfx_duck.store.write import check_ahead


def option_names(function: Callable[..., Any]) -> list[str]:
    names = inspect.signature(function).parameters
    return [name for name in names if name not in ("self", "formula", "data")]


@dataclass(frozen=True)
class Storage:
    run: str | None = None
    into: Any = None
    replace: bool = False
    write_weights: bool = False
    write_draws: bool = False

    def check(self, home: Any) -> None:
        if self.run is None:
            for name, value in vars(self).items():
                if value:
                    raise OptionError(f"The option {name} needs run: a name to store it under.")
        elif self.into is None and home is None:
            raise OptionError("The option run needs into: a DuckDB file to store it in.")


STORAGE_OPTIONS = [field.name for field in fields(Storage)]


@dataclass(frozen=True)
class Job:
    analysis: str
    formula: str
    options: Mapping[str, Any]  # of `fit` and of the analysis
    storage: Storage
    source: str  # what the data is, for `runs`

    def carry_out(
        self, data: Any, home: Any, before_writing: Callable[[Result], None] | None = None
    ) -> Result:
        """The destination is checked first and held meanwhile, so that no work is lost."""
        storage = self.storage
        storage.check(home)
        destination = home if storage.into is None else storage.into
        with nullcontext() if storage.run is None else writing(destination) as database:
            if database is not None and storage.run is not None:
                check_ahead(database, storage.run, storage.replace, self._asked)
            result = self._computed(data)
            if before_writing is not None:
                before_writing(result)
            if database is not None and storage.run is not None:
                result.write(
                    storage.run,
                    database.connection,
                    storage.replace,
                    weights=storage.write_weights,
                    draws=storage.write_draws,
                )
        return result

    @property
    def _asked(self) -> dict[str, Any]:
        """What `runs` will record exactly as it was given."""
        plain = ["seed", "alpha", *["draws"] * (self.options.get("replicate_weights") is None)]
        given = {n: self.options[n] for n in plain if type(self.options.get(n)) in (int, float)}
        return {"analysis": self.analysis, "formula": self.formula, **given}

    def _computed(self, data: Any) -> Result:
        options = dict(self.options)
        if self.analysis == "contrast":
            own = {n: options.pop(n) for n in option_names(Fit.contrast) if n in options}
            if not {"a", "b", "var"} <= {*own, *options}:
                raise OptionError("contrast needs var, and the labels a and b of two populations.")
            result = api.fit(self.formula, data, **options).contrast(**own)
        else:
            result = getattr(api, self.analysis)(self.formula, data, **options)
        (contents,) = result._analyses
        return Result(replace(contents, record=contents.record | {"source": self.source}))
