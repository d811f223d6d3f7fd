"""Find the data of a macro's call, and tell whether it has changed since an earlier call.

The analysis runs on a cursor of its own, which cannot see the caller's temporary tables or
uncommitted rows. So the macro sends a *fingerprint*, a count and a hash of the rows that the caller
sees, and the cursor must find the same one.

The data's *version* is a value that differs whenever a fit of the data could. It is None where no
such value can be had, as for a view that samples at random. A fit of such data is never reused.
"""

from __future__ import annotations

import glob
import json
import os
import re
from typing import Any, NamedTuple

import duckdb
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from sfx_duck.engine.duck import deterministic_functions
from sfx_duck.errors import DataError, first_line
from sfx_duck.plugin.macro_call import MacroCall
from sfx_duck.sqltext import text

# A row is hashed twice, because DuckDB does not mix the last value with the others.
FINGERPRINT_SQL = "count(*) || ':' || coalesce(sum(hash(hash(*COLUMNS(*)))), 0)"
# A fingerprint that is not the caller's is taken so often, to see whether the rows are random.
_FINGERPRINT_ATTEMPTS = 3
_READS_THE_CLOCK = re.compile(r"\b(current_\w+|localtime(stamp)?)\b|\b(today|age)\s*\(")
_JSON_ESCAPE = re.compile(r'\\[nrt"]')
_CALLED_FUNCTION = re.compile(r"(\w+)\s*\(")


class VersionedData(NamedTuple):
    data: str | DuckDBPyRelation  # a path, or a relation on the analysis's cursor
    version: object | None


def current_setting(cursor: DuckDBPyConnection, name: str) -> Any:
    return _single_value(cursor, f"SELECT current_setting({text(name)})")


def find_data(cursor: DuckDBPyConnection, call: MacroCall) -> VersionedData:
    """The call's data and its version. The cursor takes on the caller's session settings."""
    try:
        for name, value in call.settings.items():
            # Only where it differs, since the configuration may be locked.
            if current_setting(cursor, name) != value:
                cursor.execute(f"SET SESSION {name} = {text(value)}")
        if call.query is None:
            data, version = VersionedData(call.data, _version_of_files(call.data))
        else:
            data, version = _rows_of_caller(cursor, call, call.query)
        if _may_change_its_meaning(cursor, call):
            version = None
        return VersionedData(data, version)
    except (duckdb.CatalogException, duckdb.BinderException) as error:
        raise _invisible_data(f"cannot see {call.data!r} ({first_line(error)})") from error
    except duckdb.InterruptException:
        raise KeyboardInterrupt from None
    except duckdb.Error as error:
        raise DataError(f"DuckDB cannot read the data: {first_line(error)}") from error


def _rows_of_caller(cursor: DuckDBPyConnection, call: MacroCall, query: str) -> VersionedData:
    """The query's relation, once it is known to hold the rows that the caller sees."""
    select = f"SELECT * FROM query({text(query)})"
    fingerprints = set()
    for _ in range(_FINGERPRINT_ATTEMPTS):
        fingerprints.add(_single_value(cursor, f"SELECT {FINGERPRINT_SQL} FROM ({select})"))
        if len(fingerprints) > 1:
            # A view that samples at random differs every time. One sample must serve all passes.
            cursor.execute(f"CREATE TEMP TABLE sfx_sample AS {select}")
            return VersionedData(cursor.sql("SELECT * FROM sfx_sample"), version=None)
        if call.fingerprint in fingerprints:
            # A hash sees no names, types or order, and settings can change what an option means.
            columns = cursor.execute(f"DESCRIBE {select}").fetchall()
            plan = cursor.execute(f"EXPLAIN {select}").fetchall()
            settings = cursor.execute("FROM duckdb_settings()").fetchall()
            return VersionedData(cursor.sql(select), (call.fingerprint, columns, plan, settings))
    raise _invisible_data(f"sees other rows in {call.data!r} than this statement does")


def _version_of_files(given_path: str) -> dict[str, tuple[int, ...]] | None:
    """The identity, size and times of every file that the path may name."""
    version: dict[str, tuple[int, ...]] = {}
    try:
        for path in _paths_named_by(given_path):
            status = os.stat(path)
            # A copy can keep a file's mtime, but not its ctime.
            times = status.st_mtime_ns, status.st_ctime_ns
            version[os.path.abspath(path)] = (status.st_ino, status.st_size, *times)
    except (OSError, ValueError):
        return None
    return version


def _paths_named_by(given_path: str) -> list[str]:
    """A file, the matches of a glob, or a folder with all that is in it."""
    pattern = os.path.expanduser(given_path)
    matches = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    paths = list(matches)
    for match in matches:
        for folder, _, file_names in os.walk(match, followlinks=True):
            paths += [os.path.join(folder, name) for name in file_names]
    # SAS keeps value labels in a file beside the data.
    parent = glob.escape(os.path.dirname(pattern))
    return paths + glob.glob(os.path.join(parent, "*.sas7bcat"))


def _may_change_its_meaning(cursor: DuckDBPyConnection, call: MacroCall) -> bool:
    """Whether an argument reads the clock, or calls a function that the user may redefine."""
    arguments = json.dumps([call.formula, call.options], ensure_ascii=False).lower()
    arguments = _JSON_ESCAPE.sub(" ", arguments)
    if _READS_THE_CLOCK.search(arguments):
        return True
    called = set(_CALLED_FUNCTION.findall(arguments))
    if not called:
        return False
    functions = cursor.execute(
        "SELECT lower(function_name), internal FROM duckdb_functions() "
        f"WHERE lower(function_name) IN ({', '.join(map(text, called))})"
    ).fetchall()
    deterministic = deterministic_functions()
    return not all(is_built_in and name in deterministic for name, is_built_in in functions)


def _single_value(cursor: DuckDBPyConnection, sql: str) -> Any:
    return cursor.execute(sql).fetchall()[0][0]


def _invisible_data(problem: str) -> DataError:
    return DataError(
        f"The analysis {problem}. It runs on a connection of its own, which sees no temporary "
        "table or view, registered data frame, WITH clause, variable or uncommitted rows. "
        "Put the rows in an ordinary table, and COMMIT."
    )
