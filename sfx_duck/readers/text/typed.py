"""From a table of text to a table of numbers, dates and levels, with notes on what it took."""

from __future__ import annotations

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
    review_levels(job, typed, [columns[i] for i in columns if readings[i].type == "VARCHAR"])
    return typed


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
