"""One model and one set of draws, shared by any number of analyses."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import TYPE_CHECKING, Any

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.api.recording import FitRecord, run_analysis
from sfx_duck.effects.fitted import Study
from sfx_duck.engine.queries import Query
from sfx_duck.errors import StoreError
from sfx_duck.notes import warnings_first
from sfx_duck.options.option import REQUIRED, documented
from sfx_duck.results.result import Result, Tables, in_memory
from sfx_duck.sample.row_level import weight_columns


class Fit:
    """Made by `sfx_duck.fit`. It has a method for each analysis, and none of them changes it."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._record = FitRecord.of(study)
        self.tables: Mapping[str, Any] = Tables(
            {"coefficients": in_memory(self._record.coefficients)}
        )

    @property
    def notes(self) -> list[str]:
        return [note.text for note in warnings_first(self._record.notes)]

    @property
    def warnings(self) -> list[str]:
        return [note.text for note in warnings_first(self._record.notes) if note.is_warning]

    def __repr__(self) -> str:
        study = self._study
        return (
            f"<Fit of {study.formula!r}: the effect of {study.sample.var!r} in "
            f"{study.totals.rows:,} rows. Call spe(), ca(), subpop() or validate().>"
        )

    def __copy__(self) -> Fit:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        raise StoreError(
            "A Fit cannot be pickled, because it reads its data through a live connection. "
            "Pickle its results, such as fit.spe(), or store them with write and sfx.load."
        )

    def weight_columns(self) -> Any:
        """An Ibis table of the rows used, with their weight in each draw: sfx_w1, sfx_w2, ..."""
        return self._weight_columns.to_ibis()

    @functools.cached_property
    def _weight_columns(self) -> Query:
        return weight_columns(self._study.sample, self._study.draws).multiplied_out()

    if TYPE_CHECKING:

        def __getattr__(self, analysis: str) -> Callable[..., Result]: ...


def _method(analysis: Analysis) -> Callable[..., Result]:
    parameters = [Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)] + [
        Parameter(
            option.name,
            Parameter.POSITIONAL_OR_KEYWORD
            if option.default is REQUIRED
            else Parameter.KEYWORD_ONLY,
            default=option.default,
        )
        for option in analysis.options
    ]
    signature = inspect.Signature(parameters)

    def method(self: Fit, *arguments: Any, **options: Any) -> Result:
        asked = analysis.checked(signature.bind(self, *arguments, **options).arguments)
        return Result(run_analysis(analysis, self._record, asked))

    method.__name__, method.__qualname__ = analysis.name, f"Fit.{analysis.name}"
    method.__doc__ = f"{analysis.purpose}\n{analysis.guide}\n{documented(analysis.options)}"
    method.__signature__ = signature  # type: ignore[attr-defined]
    return method


for _analysis in ANALYSES.values():
    setattr(Fit, _analysis.name, _method(_analysis))
