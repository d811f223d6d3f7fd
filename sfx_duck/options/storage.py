"""The options that store a run from SQL or the shell."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from sfx_duck.errors import OptionError
from sfx_duck.options import kinds
from sfx_duck.options.kinds import Kind
from sfx_duck.options.option import Option

# PostgreSQL would cut a longer name without a word.
_MOST_SCHEMA_BYTES = 63


def _checked_schema(name: str, given: Any) -> str:
    """The name must also serve as a folder's, and as a prefix of SQLite's tables."""
    is_plain = isinstance(given, str) and re.fullmatch(r"\w[\w-]*", given) is not None
    if not is_plain or len(given.encode()) > _MOST_SCHEMA_BYTES:
        raise OptionError(
            f"{name} is one name of letters, digits, _ and -, of at most {_MOST_SCHEMA_BYTES} "
            f"bytes, such as 'sfx_dev'. It cannot be {given!r:.80}."
        )
    return given


@dataclass(frozen=True)
class Storage:
    """Where and how a macro or a command stores its result, checked."""

    run: str | None
    into: str | None
    replace: bool
    write_weights: bool
    write_draws: bool
    schema: str | None


_TEXT = Kind(None, "text")
_FLAG = Kind(None, "flag", kinds.checked_flag)
SCHEMA_OPTION = Option(
    "schema",
    None,
    Kind(None, "text", _checked_schema),
    "The schema that holds the runs; by default, sfx.",
    since=3,
)
STORAGE_OPTIONS = (
    Option("run", None, _TEXT, "Store the result under this name."),
    Option("into", None, _TEXT, "A DuckDB file, folder/ or URL; by default, the data's database."),
    Option("replace", False, _FLAG, "Overwrite this analysis of the run."),
    Option("write_weights", False, _FLAG, "Also store each row's weight in each draw."),
    Option("write_draws", False, _FLAG, "Also store each quantity in each draw."),
    SCHEMA_OPTION,
)
