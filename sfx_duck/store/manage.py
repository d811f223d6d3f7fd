"""List, copy and remove stored runs, on any destination."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from sfx_duck.engine.duck import embedded
from sfx_duck.store import opened
from sfx_duck.store.read import load_analyses
from sfx_duck.store.run_info import run_info_rows
from sfx_duck.store.write import write_result
from sfx_duck.tables.findings import Findings


def listed_runs(database: Any) -> pa.Table:
    with opened(database, "read") as destination:
        return run_info_rows(destination.stored("runs", None), destination.stored("notes", None))


def copy_run(database: Any, run: str, into: Any, replace: bool) -> None:
    """With its weights and draws, if it has them."""
    analyses = load_analyses(database, run)
    write_result(analyses, run, into, replace, bool(analyses[0].weights), bool(analyses[0].draws))


def detached(found: Findings, run: str, weights: bool, draws: bool) -> Findings:
    """The same findings in a private database, so that their DuckDB file can be closed."""
    private = embedded(threads=2)
    for connection in filter(None, (private, found.home)):
        # Else types that Arrow lacks, such as HUGEINT and BIT, would change on the way.
        connection.execute("SET arrow_lossless_conversion = true")
    write_result([found], run, private, False, weights, draws)
    return load_analyses(private, run)[0]
