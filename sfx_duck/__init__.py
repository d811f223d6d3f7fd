"""Sorted effects for DuckDB, Arrow and Spark: for whom is the effect large?"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from sfx_duck.analyses.registry import ANALYSES as _ANALYSES
from sfx_duck.errors import DataError, FormulaError, ModelError, OptionError, SfxError, StoreError

if TYPE_CHECKING:
    from sfx_duck.api.fit import Fit
    from sfx_duck.api.functions import fit
    from sfx_duck.api.stored import drop, load, runs
    from sfx_duck.plugin import register
    from sfx_duck.results.result import Result

__all__ = [
    "DataError",
    "Fit",
    "FormulaError",
    "ModelError",
    "OptionError",
    "Result",
    "SfxError",
    "StoreError",
    "drop",
    "fit",
    "load",
    "register",
    "runs",
]
__all__ += _ANALYSES

# Imported on first use, so that the command line starts at once.
_HOMES = dict.fromkeys(["fit", *_ANALYSES], "api.functions") | {
    "Fit": "api.fit",
    "Result": "results.result",
    "load": "api.stored",
    "runs": "api.stored",
    "drop": "api.stored",
    "register": "plugin",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
