"""From a table of text to a table of numbers, dates and levels, with notes on what it took."""

from __future__ import annotations

import itertools

from sfx_duck.errors import listing
from sfx_duck.readers.job import Job
from sfx_duck.readers.options import chosen_columns
from sfx_duck.readers.text.cells import take_census, unless_missing
from sfx_duck.readers.text.levels import review_levels
from sfx_duck.readers.text.readings import Reading, choose_readings
from sfx_duck.sqltext import quote


def typed_table(job: Job, table: str, columns: dict[int, str], delimiter: str | None) -> str:
    readings = plan(job, table, columns, delimiter)
    selected = []
    for position, name in columns.items():
        reading = readings[position]
        value = reading.value.replace("{cell}", unless_missing(f"c{position}", job.options.missing))
        # The census saw every cell, so only marks of missing values fail the cast.
        value = f"TRY_CAST({value} AS {reading.type})"
        if reading.type == "DOUBLE":
            value = f"nullif({value}, 'nan'::DOUBLE)"
        selected.append(f"{value} AS {quote(name)}")
    typed = job.create(f"SELECT {', '.join(selected)} FROM {table}")
    job.drop(table)
    _note_remarks(job, {columns[i]: reading for i, reading in readings.items()})
    finish(job, typed, {columns[i]: reading.type for i, reading in readings.items()})
    return typed


def finish(job: Job, table: str, types: dict[str, str]) -> None:
    """Settle what depends on the values, and not on how they were written."""
    review_levels(job, table, [name for name, type in types.items() if type == "VARCHAR"])
    # pandas writes 12 as 12.0 in any column that has a missing value.
    doubles = [quote(name) for name, type in types.items() if type == "DOUBLE"]
    if doubles:
        tests = ", ".join(f"bool_and({x} = floor({x}) AND abs({x}) < 1e15)" for x in doubles)
        whole = job.con.execute(f"SELECT {tests} FROM {table}").fetchall()[0]
        for column in itertools.compress(doubles, whole):
            job.con.execute(f"ALTER TABLE {table} ALTER {column} TYPE BIGINT")


def plan(
    job: Job, table: str, columns: dict[int, str], delimiter: str | None
) -> dict[int, Reading]:
    as_text = chosen_columns("text", job.options.text, list(columns.values()))
    others = [position for position, name in columns.items() if name not in as_text]
    census = take_census(job, table, others) if others else {}
    readings = choose_readings(census, job.options, delimiter)
    return {position: readings.get(position, Reading("VARCHAR")) for position in columns}


def _note_remarks(job: Job, readings: dict[str, Reading]) -> None:
    """One sentence for all the columns that share a remark."""
    shared: dict[str, dict[str, str]] = {}
    for name, reading in readings.items():
        for sentence, example in reading.remarks:
            shared.setdefault(sentence, {})[name] = example
    for sentence, examples in shared.items():
        example = next(iter(examples.values()))
        job.notes.append(sentence.format(columns=listing(examples), example=repr(example)))
