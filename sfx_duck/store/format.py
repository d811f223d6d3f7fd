"""The stored format, on any engine: its tables, the names of a run's objects, and a run's rows."""

from __future__ import annotations

import hashlib
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from sfx_duck.analyses.registry import ANALYSES, TABLES
from sfx_duck.errors import OptionError, StoreError
from sfx_duck.tables.definitions import ANALYSIS, ROW_LEVEL_COMMENTS, SHARED_TABLES, Table

if TYPE_CHECKING:
    from sfx_duck.tables.findings import Findings

# Raised only when old readers would misread. Adding a column does not raise it.
FORMAT_VERSION = 1
SCHEMA = "sfx"
# Ends the comment of every table, view and macro of ours. Nothing without it is ever changed.
MARK = "Made by sfx-duck."

# A further column of the long tables in Spark and other backends, which holds `slug(run)`.
RUN_KEY = "run_key"

RUN_NAME_CHARACTERS = 200
PER_RUN = ("coefficients", "variation", "scoring")
# These have a column `analysis`. Every other table belongs to one analysis.
PER_ANALYSIS = ("runs", *(name for name in SHARED_TABLES if name not in PER_RUN))
# Columns of `runs` that name a run's objects.
OBJECTS = ("units_table", "weights_table", "score_macro")

# A run holds one of each part: an analysis and, for ca, its interest. A row of a release that
# stored no interest belongs to the only ca that its run could hold.
Part = tuple[str | None, str | None]
COEFFICIENTS: Part = (None, None)  # in `draws`

_INTEREST = {"interest": ("VARCHAR", "Under ca, moment or dist: a run can hold both.")}
_ADDED = dict.fromkeys(PER_ANALYSIS, ANALYSIS) | {
    "draws": {"analysis": ("VARCHAR", "The analysis that made it; NULL for a coefficient.")}
}
RUN_TABLES = {
    name: Table(
        table.comment,
        {"run": ("VARCHAR", "The name that the run was written under.")}
        | _ADDED.get(name, {})
        | dict(table.columns)
        | (_INTEREST if name in PER_ANALYSIS and name != "runs" else {}),
    )
    for name, table in TABLES.items()
}
META = Table(
    "The version of this schema's format.",
    {"format_version": ("BIGINT", "A reader refuses a version newer than it knows.")},
)
LONG_TABLES = RUN_TABLES | {"meta": META}


def part_of(record: Mapping[str, Any]) -> Part:
    return record["analysis"], record.get("interest")


def part_name(record: Mapping[str, Any]) -> str:
    return record["analysis"] + " (dist)" * (record.get("interest") == "dist")


def belonging(rows: pa.Table, parts: Collection[Part]) -> Any:
    """Whether each row of a table in PER_ANALYSIS is of one of these parts."""
    found = pa.repeat(False, len(rows))
    for analysis, interest in parts:
        is_own = pc.is_in(rows["analysis"], pa.array([analysis], pa.string()))
        has_interest = pc.is_in(rows["interest"], pa.array([interest, None], pa.string()))
        found = pc.or_(found, pc.and_(is_own, has_interest))
    return found


def check_run_name(run: Any) -> None:
    is_text = isinstance(run, str) and run.strip() and len(run) <= RUN_NAME_CHARACTERS
    if not is_text or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in run):
        raise OptionError(
            f"A run's name is one line of text, of at most {RUN_NAME_CHARACTERS} characters, "
            f"not {run!r:.80}."
        )


def check_version(found: int | None, where: str) -> None:
    if found is not None and found > FORMAT_VERSION:
        raise StoreError(
            f"The runs in {where} have format version {found}, and this release of sfx-duck "
            f"knows only version {FORMAT_VERSION}. Upgrade sfx-duck, or use another database."
        )


def slug(run: str) -> str:
    """The run's name as part of an identifier or a file name: `units_<slug>`."""
    if re.fullmatch("[a-z0-9_]{1,40}", run):
        return run
    # SQL and some file systems ignore letter case, so the digest tells 'A' from 'a'.
    plain = re.sub("[^a-z0-9]+", "_", run.lower())[:31].strip("_")
    return f"{plain}_{hashlib.sha256(run.encode()).hexdigest()[:8]}".lstrip("_")


def free_stem(stem: str, names: Callable[[str], list[str]], taken: Collection[str]) -> str:
    """`stem`, or the first of stem_2, stem_3, ... whose names are all unused."""
    stems = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(own for own in stems if not any(name in taken for name in names(own)))


def weight_parts(name: str) -> list[str]:
    """The weight columns, and the two tables that they are a view of."""
    stem = name.removeprefix("weights_")
    return [name, f"weightrows_{stem}", f"multipliers_{stem}"]


def row_level_comment(column: str) -> str:
    if draw := re.fullmatch(r"sfx_w(\d+)", column):
        return f"The row's weight in draw {draw[1]}."
    return ROW_LEVEL_COMMENTS.get(column, "Copied from the source.")


def analysis_rows(analyses: Sequence[Findings], run: str, draws: bool) -> dict[str, pa.Table]:
    """The rows of every table but `runs` and those in PER_RUN. This may query the source."""
    from sfx_duck.analyses.charts import stored_charts

    parts: dict[str, list[pa.Table]] = {}
    for own in analyses:
        tables = {name: rows for name, rows in own.tables.items() if name not in PER_RUN}
        tables["charts"] = stored_charts(own)
        if draws and own.draws is not None:
            values = own.draws()
            is_coefficient = pc.equal(values["quantity"], "coefficient")
            tables["draws"] = values.filter(pc.invert(is_coefficient))
            if own is analyses[0]:
                parts["draws"] = [stored_rows("draws", values.filter(is_coefficient), run)]
        for name, rows in tables.items():
            parts.setdefault(name, []).append(
                stored_rows(name, rows, run, part_of(own.record.as_row()))
            )
    return {name: pa.concat_tables(own) for name, own in parts.items()}


def record_rows(analyses: Sequence[Findings], run: str, **stored: Any) -> pa.Table:
    """The rows of `runs`. `stored` gives written_at and the names of the run's objects."""
    return RUN_TABLES["runs"].of(
        [
            own.record.as_row()
            | stored
            | {"run": run}
            | ({} if ANALYSES[own.name].has_units else {"units_table": None})
            for own in analyses
        ]
    )


def stored_rows(name: str, rows: pa.Table, run: str, part: Part = COEFFICIENTS) -> pa.Table:
    """An output table with the columns that its stored form has."""
    return conformed(rows, RUN_TABLES[name], {"run": run, "analysis": part[0], "interest": part[1]})


def conformed(rows: pa.Table, table: Table, constants: Mapping[str, Any] | None = None) -> pa.Table:
    """By name: unknown columns are left out, and absent ones are constants or NULL."""
    schema = table.of([]).schema
    columns = [
        rows[field.name].cast(field.type)
        if field.name in rows.column_names
        else pa.repeat(pa.scalar((constants or {}).get(field.name), field.type), len(rows))
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)
