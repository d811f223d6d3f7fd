"""Sorted effects for DuckDB, Arrow and Spark: for whom is the effect large?"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from sfx_duck.errors import DataError, FormulaError, ModelError, OptionError, SfxError, StoreError
from sfx_duck.version import __version__ as __version__

__all__ = [
    "DataError",
    "Fit",
    "FormulaError",
    "ModelError",
    "OptionError",
    "Result",
    "SfxError",
    "StoreError",
    "ca",
    "contrast",
    "drop",
    "fit",
    "load",
    "register",
    "runs",
    "segments",
    "spe",
    "study",
    "subpop",
    "table",
    "validate",
]

# An editor sees plain imports. At run time each name is imported on first use, so that the
# command line starts without numpy, pyarrow and DuckDB.
if TYPE_CHECKING:
    from sfx_duck.api.fit import Fit
    from sfx_duck.api.functions import ca, contrast, fit, segments, spe, study, subpop, validate
    from sfx_duck.api.stored import drop, load, runs
    from sfx_duck.plugin import register
    from sfx_duck.results.paper_table import table
    from sfx_duck.results.result import Result
else:
    _NAMES_BY_MODULE = {
        "sfx_duck.api.fit": ("Fit",),
        "sfx_duck.api.functions": (
            "ca",
            "contrast",
            "fit",
            "segments",
            "spe",
            "study",
            "subpop",
            "validate",
        ),
        "sfx_duck.api.stored": ("drop", "load", "runs"),
        "sfx_duck.plugin": ("register",),
        "sfx_duck.results.paper_table": ("table",),
        "sfx_duck.results.result": ("Result",),
    }

    def __getattr__(name: str) -> Any:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(importlib.import_module(module), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
