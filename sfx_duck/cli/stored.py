"""The commands on stored runs: runs, show, report, export, copy and drop."""

from __future__ import annotations

import argparse
from pathlib import Path

from sfx_duck.api import stored
from sfx_duck.cli.files import ChartFile, check_output
from sfx_duck.errors import StoreError, counted, listing
from sfx_duck.results.result import Result
from sfx_duck.store import manage, opened
from sfx_duck.store.backend.connecting import path_in
from sfx_duck.store.read import load_analyses, with_interest
from sfx_duck.store.urls import shown


def runs(arguments: argparse.Namespace) -> None:
    found = manage.listed_runs(arguments.database).to_pylist()
    if not found:
        print(f"There are no runs in {shown(arguments.database)}")
        return
    lines = [["run", "analyses", "written (UTC)", "method", "var", "rows", "formula"]]
    lines += [
        [
            own["run"],
            own["analyses"],
            f"{own['written_at']:%Y-%m-%d %H:%M}",
            own["method"],
            own["var"],
            f"{own['rows_used']:,}",
            " ".join(own["formula"].split()),
        ]
        for own in found
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def show(arguments: argparse.Namespace) -> None:
    chart = ChartFile(arguments, path_in(arguments.database))
    analyses = with_interest(load_analyses(arguments.database, arguments.run), arguments.interest)
    chosen = [own for own in analyses if arguments.analysis in (None, own.name)]
    if not chosen:
        raise StoreError(
            f"Run {arguments.run!r} has no {arguments.analysis}, "
            f"only {listing(own.name for own in analyses)}."
        )
    result = Result(*chosen)
    print(result)
    chart.draw(result)
    chart.save()


def report(arguments: argparse.Namespace) -> None:
    from sfx_duck.analyses.individuals import disclosure_sentence
    from sfx_duck.results.report.page import report_html

    check_output(arguments.output, "-o", path_in(arguments.database))
    analyses, labels = load_analyses(arguments.database, arguments.run), dict(arguments.label)
    page = report_html(analyses, arguments.run, arguments.title, labels, arguments.aggregates_only)
    Path(arguments.output).write_text(page, encoding="utf-8")
    print(f"Wrote {arguments.output}")
    if disclosure := disclosure_sentence(analyses, arguments.aggregates_only):
        print(disclosure)


def export(arguments: argparse.Namespace) -> None:
    from sfx_duck.store.duck.export import export, in_duckdb

    folder = Path(arguments.output)
    with (
        opened(arguments.database, "read") as source,
        in_duckdb(source, arguments.run, not arguments.aggregates_only) as database,
    ):
        exported = export(
            database,
            arguments.run,
            folder,
            arguments.format,
            arguments.replace,
            arguments.aggregates_only,
        )
    for path in exported.paths:
        print(f"Wrote {path}")
    if exported.individual and not arguments.aggregates_only:
        print(
            f"Individuals' real values are in {listing(exported.individual, 20)}. Before you "
            "share the files, consider --aggregates-only, which leaves them out."
        )
    elif exported.individual:
        print(
            f"Left out individuals' real values: all or part of {listing(exported.individual, 20)}."
        )
        paths = (folder / name for name in exported.individual)
        if earlier := [path.name for path in paths if path.exists() and path not in exported.paths]:
            print(f"The folder still has {listing(earlier, 20)} from before. Do not share those.")
    if exported.neutralised:
        print(
            f"An apostrophe was put before {counted(exported.neutralised, 'text cell')} that "
            "began with =, +, -, @, a tab or a carriage return, which a spreadsheet would run as "
            "a formula. Numbers are untouched; --format parquet keeps text exactly."
        )


def copy(arguments: argparse.Namespace) -> None:
    manage.copy_run(arguments.database, arguments.run, arguments.into, arguments.replace)
    print(f"Copied run {arguments.run!r} to {shown(arguments.into)}")


def drop(arguments: argparse.Namespace) -> None:
    stored.drop(arguments.database, arguments.run)
    print(f"Dropped run {arguments.run!r} from {shown(arguments.database)}")
