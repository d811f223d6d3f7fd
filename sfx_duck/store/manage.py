"""List stored runs, and copy a run from one place to another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from sfx_duck.engine.duck import embedded
from sfx_duck.store import open_destination
from sfx_duck.store.read import load_analyses
from sfx_duck.store.run_info import run_info_rows
from sfx_duck.store.write import write_result
from sfx_duck.tables.findings import Findings


def listed_runs(database: Any) -> pa.Table:
    """A row for each run in any destination, newest first, with the columns of `run_info`."""
    with open_destination(database, "read") as destination:
        runs = destination.read_rows("runs", None)
        notes = destination.read_rows("notes", None)
        return run_info_rows(runs, notes)


def copy_run(database: Any, run: str, into: Any, replace: bool) -> None:
    """Copy a run to another destination, with its weights and draws if it has them."""
    analyses = load_analyses(database, run)
    has_weights = analyses[0].weights is not None
    has_draws = analyses[0].draws is not None
    write_result(analyses, run, into, replace, weights=has_weights, draws=has_draws)


def detached(analyses: Sequence[Findings], run: str, weights: bool, draws: bool) -> list[Findings]:
    """A copy of the findings in a private database, so that their DuckDB file can be closed.

    `weights` and `draws` say whether to take those along.
    """
    private_database = embedded(threads=2)
    for connection in (private_database, analyses[0].home):
        if connection is not None:
            # Otherwise types that Arrow lacks, such as HUGEINT and BIT, would change on the way.
            connection.execute("SET arrow_lossless_conversion = true")
    write_result(analyses, run, private_database, replace=False, weights=weights, draws=draws)
    return load_analyses(private_database, run)
