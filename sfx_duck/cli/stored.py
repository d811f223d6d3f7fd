"""The commands on stored runs: `runs`, `show`, `report`, `export`, `copy` and `drop`."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sfx_duck.analyses.labels import as_shown
from sfx_duck.api.stored import drop as drop_stored_run
from sfx_duck.cli.files import ChartFile, check_output
from sfx_duck.errors import StoreError, counted, listing, refuse_connection_text
from sfx_duck.passwords import without_login_secrets
from sfx_duck.results.result import Result
from sfx_duck.store import in_schema, open_destination
from sfx_duck.store.backend.connecting import path_in
from sfx_duck.store.manage import copy_run, listed_runs
from sfx_duck.store.read import load_analyses, with_interest

_MOST_LISTED_FILES = 20


def _stored_in(arguments: argparse.Namespace) -> Any:
    """The destination that the argument DATABASE and the flag --schema name."""
    return in_schema(arguments.database, arguments.schema)


def runs(arguments: argparse.Namespace) -> None:
    """Print a table with a line for each run."""
    stored_runs = listed_runs(_stored_in(arguments)).to_pylist()
    if not stored_runs:
        print(f"There are no runs in {without_login_secrets(arguments.database)}")
        return
    _print_table([_describe_run(run) for run in stored_runs])


def _describe_run(run: Mapping[str, Any]) -> dict[str, str]:
    """A run's cells in the table, by their headings."""
    return {
        "run": run["run"],
        "analyses": run["analyses"],
        "written (UTC)": f"{run['written_at']:%Y-%m-%d %H:%M}",
        "method": run["method"],
        "var": run["var"],
        "rows": f"{run['rows_used']:,}",
        "formula": " ".join(run["formula"].split()),  # on one line
    }


def _print_table(rows: list[dict[str, str]]) -> None:
    headings = list(rows[0])
    lines = [headings]
    for row in rows:
        lines.append(list(row.values()))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        print("  ".join(cells).rstrip())


def show(arguments: argparse.Namespace) -> None:
    """Print a run's summary, and draw its chart if that is asked for."""
    chart = ChartFile(arguments, input_path=path_in(arguments.database))
    analyses = with_interest(
        load_analyses(_stored_in(arguments), arguments.run), arguments.interest
    )
    if arguments.analysis is not None:
        names = [findings.name for findings in analyses]
        if arguments.analysis not in names:
            raise StoreError(
                f"Run {arguments.run!r} has no {arguments.analysis}, only {listing(names)}."
            )
        analyses = [findings for findings in analyses if findings.name == arguments.analysis]
    result = Result(*analyses)
    print(result.summary(analysis=arguments.analysis))
    chart.draw(result)
    chart.save()


def report(arguments: argparse.Namespace) -> None:
    """Write a run as a web page, and say whether that shows single people's values."""
    from sfx_duck.analyses.individuals import disclosure_sentence
    from sfx_duck.results.report.saving import save_report

    check_output(arguments.output, "-o", input_path=path_in(arguments.database))
    analyses = load_analyses(_stored_in(arguments), arguments.run)
    labels = dict(arguments.label)
    save_report(
        arguments.output,
        as_shown(analyses, noun=arguments.noun),
        arguments.run,
        arguments.title,
        labels,
        arguments.aggregates_only,
    )
    print(f"Wrote {arguments.output}")
    disclosure = disclosure_sentence(analyses, arguments.aggregates_only)
    if disclosure:
        print(disclosure)


def export(arguments: argparse.Namespace) -> None:
    """Write the stored tables as files, and say which of those hold single people's values."""
    from sfx_duck.store.duck.export import export as export_tables
    from sfx_duck.store.duck.export import in_duckdb

    refuse_connection_text(arguments.output, "-o")
    folder = Path(arguments.output)
    with (
        open_destination(_stored_in(arguments), "read") as source,
        in_duckdb(source, arguments.run, row_level=not arguments.aggregates_only) as database,
    ):
        exported = export_tables(
            database,
            arguments.run,
            folder,
            arguments.format,
            arguments.replace,
            arguments.aggregates_only,
        )
    for path in exported.paths:
        print(f"Wrote {path}")

    if exported.individual:
        if arguments.aggregates_only:
            _say_what_was_left_out(exported.individual, folder, written=exported.paths)
        else:
            files = listing(exported.individual, _MOST_LISTED_FILES)
            print(
                f"Individuals' real values are in {files}. Before you share the files, "
                "consider --aggregates-only, which leaves them out."
            )
    if exported.escaped_cells:
        print(
            f"An apostrophe was put before {counted(exported.escaped_cells, 'text cell')} that "
            "began with =, +, -, @, a tab or a carriage return, which a spreadsheet would run as "
            "a formula. Numbers are untouched; --format parquet keeps text exactly."
        )


def _say_what_was_left_out(file_names: list[str], folder: Path, written: list[Path]) -> None:
    """`file_names` would have held single people's values. An earlier export may have left some."""
    files = listing(file_names, _MOST_LISTED_FILES)
    print(f"Left out individuals' real values: all or part of {files}.")
    leftovers = []
    for name in file_names:
        path = folder / name
        if path.exists() and path not in written:
            leftovers.append(path.name)
    if leftovers:
        files = listing(leftovers, _MOST_LISTED_FILES)
        print(f"The folder still has {files} from before. Do not share those.")


def copy(arguments: argparse.Namespace) -> None:
    """Copy a run to another destination."""
    into = in_schema(arguments.into, arguments.into_schema or arguments.schema)
    copy_run(_stored_in(arguments), arguments.run, into, arguments.replace)
    print(f"Copied run {arguments.run!r} to {without_login_secrets(arguments.into)}")


def drop(arguments: argparse.Namespace) -> None:
    """Remove a run."""
    drop_stored_run(arguments.database, arguments.run, schema=arguments.schema)
    print(f"Dropped run {arguments.run!r} from {without_login_secrets(arguments.database)}")
