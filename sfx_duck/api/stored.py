"""Load, list and remove stored runs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from sfx_duck.results.result import Result
from sfx_duck.store import in_schema, open_destination
from sfx_duck.store.format import check_run_name
from sfx_duck.store.manage import listed_runs
from sfx_duck.store.read import load_analyses, with_interest
from sfx_duck.store.write import drop_run

if TYPE_CHECKING:
    import ibis


def load(
    database: Any, run: str, *, interest: str | None = None, schema: str | None = None
) -> Result:
    """A stored run, with its tables, summary and charts.

    database: whatever it was written into. A file is closed again at once, and reopened for a
        moment when the row-level `units` are first used.
    interest: "moment" or "dist", to load only that `ca` of a run that holds both.
    schema: the schema that was written to, by default "sfx".
    """
    return Result(*with_interest(load_analyses(in_schema(database, schema), run), interest))


def runs(database: Any, *, schema: str | None = None) -> ibis.Table:
    """An Ibis table with a row for each stored run, the newest first: the view `run_info`.

    database: whatever the runs were written into.
    schema: the schema that was written to, by default "sfx".
    """
    import ibis

    from sfx_duck.results.shown_table import ShownTable

    return ShownTable(ibis.memtable(listed_runs(in_schema(database, schema))).op())


def drop(database: Any, run: str, *, schema: str | None = None) -> None:
    """Remove a stored run, with its row-level tables and its macro.

    schema: the schema that was written to, by default "sfx".
    """
    check_run_name(run)
    with open_destination(in_schema(database, schema), "drop") as destination:
        drop_run(destination, run)
