"""The command `sql`: run a script on a DuckDB database, with the macros loaded."""

from __future__ import annotations

import argparse
import re
import sys
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from sfx_duck.engine.tokens import tokens
from sfx_duck.errors import OptionError, SfxError, StoreError, suggestion
from sfx_duck.passwords import is_url, without_login_secrets, without_passwords
from sfx_duck.plugin.calls import INTERRUPTED_MESSAGE
from sfx_duck.plugin.macros import MACROS, add_functions
from sfx_duck.present.wording import visible
from sfx_duck.store import check_not_connection_text
from sfx_duck.store.backend.connecting import without_duckdb_scheme
from sfx_duck.store.duck.connecting import as_store_error, connected

_MOST_SHOWN_ROWS = 1000
_MOST_SHOWN_WIDTH = 10_000  # in characters; DuckDB would otherwise hide columns to fit the terminal


def sql(arguments: argparse.Namespace) -> None:
    """Run each statement, and print its rows and then the warnings of its analyses."""
    script = _read_script(arguments.file, arguments.command)
    with _open_database(arguments.database, arguments.read_only) as connection:
        warnings: list[str] = []
        with as_store_error("add the macros"):
            connection.execute(add_functions(connection, warn=warnings.append))
        with _explaining_errors(script, is_parsing=True):
            statements = connection.extract_statements(script)
        for statement in statements:
            with _explaining_errors(statement.query):
                rows = connection.sql(statement)
                if rows is not None:
                    rows.show(max_rows=_MOST_SHOWN_ROWS, max_width=_MOST_SHOWN_WIDTH)
            sys.stdout.flush()
            for warning in dict.fromkeys(warnings):
                print(f"Warning: {visible(warning)}", file=sys.stderr)
            warnings.clear()


def _read_script(file: str | None, command: str | None) -> str:
    if file is None and command is not None:
        return command
    if file is None or command is not None:
        raise OptionError("sql takes either a FILE or -c 'SQL'.")
    try:
        if file == "-":
            return sys.stdin.read()
        return Path(file).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise OptionError(
            f"Cannot read the script {file!r:.80} as UTF-8 text. For SQL itself, use -c."
        ) from error


@contextmanager
def _open_database(given: str, read_only: bool) -> Iterator[DuckDBPyConnection]:
    check_not_connection_text(given)
    database = without_duckdb_scheme(given)
    if is_url(database) or Path(database).is_dir():
        raise OptionError(
            f"sql runs on a DuckDB file or on :memory:, which {without_login_secrets(given)!r} is "
            "not. For data at a URL, use an analysis's own command with --table or --query."
        )
    if database == ":memory:":
        with duckdb.connect() as connection:
            yield connection
        return
    with ExitStack() as stack:
        try:
            opening = connected(database, for_writing=not read_only, create=not read_only)
            connection = stack.enter_context(opening)
        except StoreError:
            if read_only or not Path(database).exists():
                raise
            # Another reader has the file open. Reading, and writing `into` another, still work.
            connection = stack.enter_context(connected(database, for_writing=False))
            print(f"sfx-duck: {database} could only be opened read-only.", file=sys.stderr)
        yield connection


@contextmanager
def _explaining_errors(statement: str, is_parsing: bool = False) -> Iterator[None]:
    """Turn DuckDB's errors into ours. While the script is parsed, `statement` is all of it."""
    try:
        yield
    except (duckdb.Error, RuntimeError) as error:
        if _is_interrupt(error):
            raise KeyboardInterrupt from None
        cause = str(error).strip().removeprefix("Invalid Input Error: ")
        safe_statement = without_passwords(statement, statement)
        if safe_statement != statement:
            # DuckDB's echo of the line may be cut in the middle of the password.
            cause = without_passwords(cause.partition("\nLINE ")[0].strip(), statement)
        if is_parsing:
            raise SfxError(f"The script failed: {cause}") from error
        if isinstance(error, duckdb.BinderException) and "sfx_" in statement.lower():
            cause = _misspelt_option(statement) or _without_candidates(cause)
        beginning = textwrap.shorten(safe_statement, 60)
        raise SfxError(f"The statement {beginning!r} failed: {cause}") from error


def _is_interrupt(error: Exception) -> bool:
    """Ctrl-C takes one of these forms, depending on what was running when it came."""
    if isinstance(error, duckdb.InterruptException):
        return True
    return "Query interrupted" in str(error) or INTERRUPTED_MESSAGE in str(error)


def _without_candidates(cause: str) -> str:
    """DuckDB's message for a call that fits no macro, without its long list of parameters."""
    cause, _, _candidates = cause.partition("\nCandidate macros")
    return f"{cause}\nThe macros take options as name := value, spelled as in Python."


def _misspelt_option(statement: str) -> str | None:
    """A message on the first option that its macro does not have, if there is one."""
    parameters = {macro.name: ["data", "formula", *macro.defaults] for macro in MACROS}
    for function, name in _named_arguments(statement):
        if function in parameters and name not in parameters[function]:
            return f"{function} has no option {name!r}. {suggestion(name, parameters[function])}"
    return None


def _named_arguments(statement: str) -> Iterator[tuple[str, str]]:
    """The function and the name, in lower case, of each `name := value` or `name => value`."""
    statement_tokens = tokens(statement)
    words = [_bare_word(token.text) for token in statement_tokens]
    function_at_depth: dict[int, str] = {}  # the word before each open bracket
    for index in range(1, len(words)):
        token, previous_word = statement_tokens[index], words[index - 1]
        if token.word in ("(", "[", "{"):
            function_at_depth[token.depth] = previous_word
        # The two characters of the operator may be two tokens.
        if "".join(words[index : index + 2]).startswith((":=", "=>")):
            yield function_at_depth.get(token.depth, ""), previous_word


def _bare_word(token_text: str) -> str:
    """A token in lower case, without its quotes and the spaces or comments that follow it."""
    word = re.split(r"\s|--|/\*", token_text)[0]
    return word.strip('"').lower()
