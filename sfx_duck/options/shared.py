"""Options that several analyses take, and those that store a run from SQL or the shell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sfx_duck import limits
from sfx_duck.errors import OptionError
from sfx_duck.options import kinds
from sfx_duck.options.kinds import Kind
from sfx_duck.options.option import Option

DECILES = tuple(k / 10 for k in range(1, 10))
PERCENTS = tuple(k / 100 for k in range(1, 100))


def _checked_tail_share(name: str, given: Any) -> float:
    if not (kinds.is_number(given) and 0 < given <= 0.5):
        raise OptionError(
            f"u is the share in each affected group: above 0 and at most 0.5, not {given!r}."
        )
    return float(given)


US = Option(
    "us",
    DECILES,
    kinds.shares(limits.PERCENTILES),
    "The percentiles of the effect, from 0 to 1.",
)
U = Option(
    "u", 0.1, Kind("DOUBLE", "number", _checked_tail_share), "The share in each affected group."
)
VARIABLES = Option(
    "variables",
    None,
    Kind("VARCHAR", "columns"),
    "Columns or expressions that describe the groups; by default, the model's columns.",
    "Each variable's name and definition, as a JSON object.",
)


@dataclass(frozen=True)
class StorageOptions:
    """Where and how a macro or a command stores its result, checked."""

    run: str | None
    into: str | None
    replace: bool
    write_weights: bool
    write_draws: bool


_TEXT = Kind(None, "text")
_FLAG = Kind(None, "flag", kinds.checked_flag)
STORAGE_OPTIONS = (
    Option("run", None, _TEXT, "Store the result under this name."),
    Option("into", None, _TEXT, "A DuckDB file, folder/ or URL; by default, the data's database."),
    Option("replace", False, _FLAG, "Overwrite this analysis of the run."),
    Option("write_weights", False, _FLAG, "Also store each row's weight in each draw."),
    Option("write_draws", False, _FLAG, "Also store each quantity in each draw."),
)
