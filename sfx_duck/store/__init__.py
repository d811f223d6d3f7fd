"""Runs in a database: writing, reading, removing and exporting them."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sfx_duck.errors import StoreError

if TYPE_CHECKING:
    from sfx_duck.output.contents import Contents


def write_run(
    analyses: Sequence[Contents],
    run: str,
    into: Any = None,
    replace: bool = False,
    weights: bool = False,
    draws: bool = False,
) -> None:
    from sfx_duck.options import flag
    from sfx_duck.store.format import check_run_name

    check_run_name(run)
    replace, weights, draws = (
        flag("replace", replace),
        flag("weights", weights),
        flag("draws", draws),
    )
    for name, is_wanted in (("weights", weights), ("draws", draws)):
        if is_wanted and any(getattr(own, name) is None for own in analyses):
            raise StoreError(f"This run was stored without its {name}. Leave {name}=True out.")
    destination = analyses[0].home if into is None else into
    if destination is None:
        raise StoreError(
            "The data has no database of its own to write to. "
            f"Name one, as in write({run!r}, into='results.duckdb')."
        )
    if (session := _spark_session(destination)) is not None:
        from sfx_duck.store.spark import write_run_to_spark

        write_run_to_spark(list(analyses), run, session, replace, weights, draws)
        return
    from sfx_duck.store.database import writing
    from sfx_duck.store.write import write_run_to_duckdb

    with writing(destination) as database:
        write_run_to_duckdb(database, analyses, run, replace, weights, draws)


def _spark_session(destination: Any) -> Any:
    if "pyspark" not in sys.modules:
        return None
    if type(destination).__module__.startswith("ibis.backends.pyspark"):
        return destination._session
    return destination if type(destination).__name__ == "SparkSession" else None
