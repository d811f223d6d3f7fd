"""What the stored values of a Stata, SPSS or SAS variable mean.

A variable whose every value has a label is categorical, and becomes an ENUM of the labels. If
only some values have labels, such as 99 for "refused", it keeps its codes. A variable with a
date's display format becomes a date or a time, by `date_formats.py`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from sfx_duck.errors import counted, listing
from sfx_duck.readers.columns import enum_sql, missing_values, tidy_name
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.date_formats import DAY, TimeScale, time_scale
from sfx_duck.readers.options import option_hint
from sfx_duck.sqltext import literal, quote

# A label for each code. One variable's codes are all numbers, or all text.
ValueLabels = dict[Any, str]

_IN_YEARS_1_TO_9999 = "BETWEEN -62135596800 AND 253402300799"  # In seconds since 1970.


class LabelledColumn(NamedTuple):
    """How a file stores one variable."""

    type: str  # TEXT, NUMBER, DATE, TIMESTAMP or TIME.
    labels: ValueLabels
    scale: TimeScale | None = None  # For dates and times.


class _Contents(NamedTuple):
    """What one column holds, apart from its missing values."""

    codes: Sequence[Any] = ()  # Its distinct values, if it has labels.
    non_integers: int = 0  # The count of fractions, and of numbers too large to be exact.
    impossible_dates: int = 0
    beyond_one_day: int = 0  # The count of numbers that, as seconds, are no time of day.


def describe_column(
    file_format: str, display_format: str | None, is_text: bool, labels: ValueLabels
) -> LabelledColumn:
    """Tell text, numbers and dates apart. A date's labels are ignored."""
    if is_text:
        return LabelledColumn("TEXT", labels)
    scale = time_scale(file_format, display_format)
    if scale is not None:
        return LabelledColumn(scale.type, {}, scale)
    return LabelledColumn("NUMBER", labels)


def decoding_query(context: ReadContext, table: str, columns: dict[str, LabelledColumn]) -> str:
    """A query that turns a table of stored text and doubles into levels, numbers and dates."""
    missing = missing_values(context, list(columns))
    values = {}
    for name, column in columns.items():
        values[name] = _value_sql(name, column, missing.get(name, ()))
    contents_by_column = _scan_contents(context, table, columns, values)

    selected = []
    categorical = []
    partly_labelled = {}
    for name, column in columns.items():
        contents = contents_by_column.get(name, _Contents())
        labels = _labels_in_use(column, contents)
        value = values[name]
        if labels and len(labels) == len(contents.codes):
            categorical.append(name)
            value = _levels_sql(value, labels)
        elif column.type == "NUMBER" and not contents.non_integers:
            # SPSS and SAS store every number as a double.
            value = f"CAST({value} AS BIGINT)"
        elif column.scale is not None:
            value = _date_or_time_sql(context, name, value, column.scale, contents)
        if 0 < len(labels) < len(contents.codes):
            partly_labelled[name] = labels
        selected.append(f"{value} AS {quote(name)}")
    _note_labels(context, categorical, partly_labelled)
    return f"SELECT {', '.join(selected)} FROM {table}"


def _value_sql(name: str, column: LabelledColumn, missing: tuple[str, ...]) -> str:
    """SQL for the stored value, or NULL if it means missing. A date is in seconds since 1970."""
    value = quote(name)
    if missing or column.type == "TEXT":
        stored_type = "VARCHAR" if column.type == "TEXT" else "DOUBLE"
        literals = ", ".join(map(literal, ("", *missing)))
        missing_list = f"TRY_CAST([{literals}] AS {stored_type}[])"
        value = f"if(list_contains({missing_list}, {value}), NULL, {value})"
    if column.scale is not None:
        value = column.scale.seconds_sql(value)
    return value


def _scan_contents(
    context: ReadContext, table: str, columns: dict[str, LabelledColumn], values: dict[str, str]
) -> dict[str, _Contents]:
    """The contents of each column that has any, except text without labels.

    `values` has the SQL for each column's value.
    """
    text_names = []
    number_names = []
    for name, column in columns.items():
        if column.type != "TEXT":
            number_names.append(name)
        elif column.labels:
            text_names.append(name)

    contents = {}
    # The columns of each type are stacked into one, since DuckDB takes a minute to plan a
    # summary for each of 3,000 columns.
    for names in (text_names, number_names):
        if not names:
            continue
        has_labels = [bool(columns[name].labels) for name in names]
        stacked_values = ", ".join(values[name] for name in names)
        rows = context.fetch(
            f"""SELECT position,
                coalesce(list(DISTINCT code) FILTER (has_labels), []),
                count_if(number % 1 <> 0 OR abs(number) >= 2 ** 53),
                count_if(number NOT {_IN_YEARS_1_TO_9999}),
                count_if(number < 0 OR number >= {DAY})
            FROM (SELECT *, TRY_CAST(code AS DOUBLE) AS number FROM (
                SELECT unnest(range({len(names)})) AS position,
                    unnest({has_labels}) AS has_labels,
                    unnest([{stacked_values}]) AS code
                FROM {table}
            )) WHERE code IS NOT NULL GROUP BY position"""
        )
        for position, *found in rows:
            contents[names[position]] = _Contents(*found)
    return contents


def _labels_in_use(column: LabelledColumn, contents: _Contents) -> ValueLabels:
    """The labels of the codes that occur, in order of code."""
    return {code: column.labels[code] for code in sorted(contents.codes) if code in column.labels}


def _levels_sql(value: str, labels: ValueLabels) -> str:
    """SQL for the value's label, as an ENUM. Codes that share a label stay apart."""
    tidy_labels = {code: tidy_name(label) for code, label in labels.items()}
    counts = Counter(tidy_labels.values())
    levels = []
    for code, label in tidy_labels.items():
        if label and counts[label] == 1:
            levels.append(label)
        else:
            levels.append(f"{label} ({_format_code(code)})".strip())
    code_list = ", ".join(map(literal, labels))
    level_list = ", ".join(map(literal, levels))
    return enum_sql(f"[{level_list}][list_position([{code_list}], {value})]", levels)


def _date_or_time_sql(
    context: ReadContext, name: str, seconds: str, scale: TimeScale, contents: _Contents
) -> str:
    """SQL for the column in the type that loses nothing, with notes on what was decided."""
    sql_type = scale.type
    if sql_type == "TIME" and contents.beyond_one_day:
        if scale.origin_beyond_day is None:
            context.notes.append(f"{name!r} is read as seconds, since it is not within one day.")
            return seconds
        seconds = f"({seconds} + {literal(scale.origin_beyond_day)})"
        sql_type = "TIMESTAMP"
    _note_impossible_dates(context, name, contents.impossible_dates)
    return _temporal_sql(seconds, sql_type)


def _temporal_sql(seconds: str, sql_type: str) -> str:
    """SQL for a date or a time from seconds since 1970, or NULL if it is impossible."""
    # The whole seconds are converted apart, since a double does not hold them in microseconds.
    microseconds = f"trunc({seconds})::BIGINT * 1000000 + ({seconds} % 1 * 1e6)::BIGINT"
    return f"if({seconds} {_IN_YEARS_1_TO_9999}, make_timestamp({microseconds}), NULL)::{sql_type}"


def _note_impossible_dates(context: ReadContext, name: str, count: int) -> None:
    if count:
        context.notes.append(
            f"In {name!r}, read {counted(count, 'date')} outside the years 1 to 9999 as missing."
        )


def _note_labels(
    context: ReadContext, categorical: list[str], partly_labelled: dict[str, ValueLabels]
) -> None:
    if categorical:
        context.notes.append(
            f"The value labels of {listing(categorical)} are read as levels. "
            f"To keep the codes, use {option_hint('codes', categorical[0])} or codes=all."
        )
    if partly_labelled:
        # The example is the highest labelled code of the first such column.
        name, labels = next(iter(partly_labelled.items()))
        code = max(labels)
        shown_code = _format_code(code)
        context.notes.append(
            f"Only some values of {listing(partly_labelled)} have labels, so the codes are kept: "
            f"in {name!r}, {shown_code} is {labels[code]!r}. If a code means no answer, use "
            f"{option_hint('missing', f'{name}:{shown_code}')}."
        )


def _format_code(code: object) -> str:
    return f"{code:.15g}" if isinstance(code, float) else str(code)
