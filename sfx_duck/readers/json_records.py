"""JSON Lines, or a JSON array of objects. Each object is a record, and gives one row.

The values are taken as text and typed as the cells of a CSV are. DuckDB's guess would round long
identifiers, and give up on a column of numbers that has one "n/a".
"""

from __future__ import annotations

import json
import re
from pathlib import Path

import duckdb

from sfx_duck.errors import DataError
from sfx_duck.readers.columns import distinct_names, tidy_name
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.paths import sql_path
from sfx_duck.readers.text.cells import cleaned_sql
from sfx_duck.readers.text.encodings import as_utf8
from sfx_duck.readers.text.typed import create_typed_table
from sfx_duck.sqltext import text

# Beyond this the keys are data, as when a table is saved column by column.
_MOST_KEYS = 10_000
# How much of an invalid file is searched for its syntax error.
_SEARCHED_CHARACTERS = 1 << 24
_NOT_SPACE = re.compile(r"\S")
_ADVICE = 'Save one object for each row, as in {"wage": 12.5}, one to a line or in one array.'


def read(context: ReadContext) -> str:
    """Load the records of all the files into a typed table, and return a query for it."""
    records = context.create_table("SELECT NULL::JSON AS json WHERE false")
    for file in context.files:
        _insert_records(context, records, file)
    keys = _record_keys(context, records)
    names = distinct_names(context, [tidy_name(key) for key in keys])
    text_table = context.create_table(_cells_query(records, keys))
    context.drop_table(records)
    table = create_typed_table(context, text_table, dict(enumerate(names)), delimiter=",")
    return f"SELECT * FROM {table}"


def _insert_records(context: ReadContext, records: str, file: Path) -> None:
    path = as_utf8(context, file)
    try:
        context.connection.execute(
            f"INSERT INTO {records} SELECT json FROM read_json_objects({sql_path(path)}, "
            "format = 'auto', compression = 'uncompressed', hive_partitioning = false)"
        )
    except duckdb.InvalidInputException as error:
        where = _locate_syntax_error(path)
        raise DataError(f"{file.name!r} is not valid JSON{where}. {_ADVICE}") from error


def _locate_syntax_error(path: Path) -> str:
    """Words such as " at line 3, column 7: ...", or "" if the error is not found.

    DuckDB's message will not do: it counts records, and names our scratch copy.
    """
    with path.open(encoding="utf-8") as stream:
        content = stream.read(_SEARCHED_CHARACTERS)
        is_truncated = bool(stream.read(1))
    if is_truncated:
        # Our cut must not be reported as the error, so only whole lines of records are searched.
        if content.lstrip().startswith("["):
            return ""
        content = content.rpartition("\n")[0]
    decoder = json.JSONDecoder()
    next_value = _NOT_SPACE.search(content)
    try:
        while next_value:
            _, end = decoder.raw_decode(content, next_value.start())
            next_value = _NOT_SPACE.search(content, end)
    except json.JSONDecodeError as error:
        return f" at line {error.lineno:,}, column {error.colno:,}: {error.msg}"
    return ""


def _record_keys(context: ReadContext, records: str) -> list[str]:
    """Every key of any record, in order of first appearance. Refuse records that are no rows."""
    file_name = context.path.name
    record_count, first_non_object, first_with_repeat = context.fetch(
        f"""SELECT count(*),
            min(rowid) FILTER (json IS NULL OR json_type(json) <> 'OBJECT'),
            min(rowid) FILTER (len(json_keys(json)) <> list_unique(json_keys(json)))
        FROM {records}"""
    )[0]
    if first_non_object is not None:
        raise DataError(
            f"Record {first_non_object + 1:,} of {file_name!r} is not an object. {_ADVICE}"
        )
    if first_with_repeat is not None:
        raise DataError(
            f"Record {first_with_repeat + 1:,} of {file_name!r} has the same key twice."
        )
    rows = context.fetch(
        f"""SELECT key FROM (
            SELECT first, unnest(keys) AS key, generate_subscripts(keys, 1) AS place
            FROM (SELECT json_keys(json) AS keys, min(rowid) AS first FROM {records} GROUP BY keys)
        ) GROUP BY key ORDER BY min([first, place]) LIMIT {_MOST_KEYS + 1}"""
    )
    keys = [key for (key,) in rows]
    has_nested_value = "json_type(json, '$.*') && ['OBJECT', 'ARRAY']"
    is_one_document = record_count == 1 and context.count_rows(records, has_nested_value) > 0
    if not keys or len(keys) > _MOST_KEYS or is_one_document:
        raise DataError(f"{file_name!r} does not hold a list of rows. {_ADVICE}")
    return keys


def _cells_query(records: str, keys: list[str]) -> str:
    """A query for each key's value as text, in the columns c0, c1, ..."""
    pointers = []
    cells = []
    for position, key in enumerate(keys):
        json_pointer = "/" + key.replace("~", "~0").replace("/", "~1")
        pointers.append(text(json_pointer))
        cell = cleaned_sql(f"cells[{position + 1}]")
        cells.append(f"{cell} AS c{position}")
    extracted = f"json_extract_string(json, [{', '.join(pointers)}])"
    return f"SELECT {', '.join(cells)} FROM (SELECT {extracted} AS cells FROM {records})"
