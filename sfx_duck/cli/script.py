"""The command sql."""

from __future__ import annotations

import argparse
import re
import sys
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import duckdb

from sfx_duck.engine.tokens import tokens
from sfx_duck.errors import OptionError, SfxError, StoreError, suggestion
from sfx_duck.plugin.calls import INTERRUPTED
from sfx_duck.plugin.macros import MACROS, add_functions
from sfx_duck.present.wording import visible
from sfx_duck.store.duck.connecting import connected, translated

_SHOWN_ROWS = 1000


def sql(arguments: argparse.Namespace) -> None:
    script = _script(arguments.file, arguments.command)
    with _opened(arguments.database, arguments.read_only) as connection:
        warnings: list[str] = []
        with translated("add the macros"):
            connection.execute(add_functions(connection, warnings.append))
        where = "The script"
        try:
            for statement in connection.extract_statements(script):
                where = f"The statement {textwrap.shorten(statement.query, 60)!r}"
                if (rows := connection.sql(statement)) is not None:
                    rows.show(max_rows=_SHOWN_ROWS, max_width=10_000)
                sys.stdout.flush()
                for warning in dict.fromkeys(warnings):
                    print(f"Warning: {visible(warning)}", file=sys.stderr)
                warnings.clear()
        except (duckdb.Error, RuntimeError, KeyboardInterrupt) as error:
            is_interrupt = isinstance(error, KeyboardInterrupt | duckdb.InterruptException)
            if is_interrupt or "Query interrupted" in str(error) or INTERRUPTED in str(error):
                raise KeyboardInterrupt from None
            cause = str(error).strip().removeprefix("Invalid Input Error: ")
            if isinstance(error, duckdb.BinderException) and "sfx_" in statement.query.lower():
                cause = _misspelt(statement.query) or (
                    cause.partition("\nCandidate macros")[0]
                    + "\nThe macros take options as name := value, spelled as in Python."
                )
            raise SfxError(f"{where} failed: {cause}") from error


def _misspelt(statement: str) -> str | None:
    """The first option that a macro does not have. DuckDB would list all that it has."""
    known = {macro.name: ["data", "formula", *macro.defaults] for macro in MACROS}
    found = tokens(statement)
    words = [re.split(r"\s|--|/\*", token.text)[0].strip('"').lower() for token in found]
    called: dict[int, str] = {}  # by the depth of its brackets
    for at, token in enumerate(found[1:], 1):
        if token.word in ("(", "[", "{"):
            called[token.depth] = words[at - 1]
        is_named = "".join(words[at : at + 2]).startswith((":=", "=>"))
        macro, name = called.get(token.depth, ""), words[at - 1]
        if is_named and macro in known and name not in known[macro]:
            return f"{macro} has no option {name!r}. {suggestion(name, known[macro])}"
    return None


def _script(file: str | None, command: str | None) -> str:
    if (file is None) == (command is None):
        raise OptionError("sql takes either a FILE or -c 'SQL'.")
    if file is None:
        return str(command)
    try:
        return sys.stdin.read() if file == "-" else Path(file).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise OptionError(
            f"Cannot read the script {file!r:.80} as UTF-8 text. For SQL itself, use -c."
        ) from error


@contextmanager
def _opened(database: str, read_only: bool) -> Iterator[Any]:
    with ExitStack() as stack:
        if database == ":memory:":
            yield stack.enter_context(duckdb.connect())
            return
        try:
            connection = stack.enter_context(connected(database, not read_only, not read_only))
        except StoreError:
            if read_only or not Path(database).exists():
                raise
            # Another reader has the file open. Reading, and writing `into` another, still work.
            connection = stack.enter_context(connected(database, for_writing=False))
            print(f"sfx-duck: {database} could only be opened read-only.", file=sys.stderr)
        yield connection
