"""The commands that run a study or an analysis (`spe`, `ca` and so on), and `demo`."""

from __future__ import annotations

import argparse
from contextlib import ExitStack, nullcontext
from pathlib import Path

from sfx_duck.analyses.study import STUDY
from sfx_duck.api.invocation import Invocation
from sfx_duck.cli.analysis_arguments import read_analysis_arguments
from sfx_duck.cli.demos import Demo, available_demo
from sfx_duck.cli.files import ChartFile, ReportFile
from sfx_duck.cli.source import CommandSource, find_source
from sfx_duck.errors import refuse_connection_text
from sfx_duck.passwords import is_url, without_login_secrets
from sfx_duck.results.result import Result
from sfx_duck.store import check_not_connection_text, open_destination


def analyse(arguments: argparse.Namespace) -> None:
    """Run the study or the analysis that the command line asks for."""
    verb, options = read_analysis_arguments(arguments)
    table = getattr(arguments, "table", None)
    query = getattr(arguments, "query", None)
    description = without_login_secrets(arguments.source)
    if table is not None:
        description = f"{table} in {description}"
    elif query is not None:
        description = f"({query}) in {description}"
    invocation = Invocation.of(verb, arguments.formula, options, source=description)
    chart = ChartFile(arguments, input_path=arguments.source)
    report = ReportFile(arguments, input_path=arguments.source)
    _print_and_store(invocation, find_source(arguments.source, table, query), chart, report)


def demo(arguments: argparse.Namespace) -> None:
    """Run a whole study of real data, store it, and write its chart and report."""
    check_not_connection_text(arguments.into)
    refuse_connection_text(arguments.chart, "--chart")
    if arguments.report is None:
        arguments.report = str(Path(arguments.chart).with_name("report.html"))
    refuse_connection_text(arguments.report, "--report")
    for output in (arguments.into, arguments.chart, arguments.report):
        if not is_url(output):
            Path(output).parent.mkdir(parents=True, exist_ok=True)
    chart, report = ChartFile(arguments), ReportFile(arguments)

    shown = available_demo()
    storage = {
        "run": shown.run,
        "into": arguments.into,
        # A user's own run of the same name is not ours to replace.
        "replace": _holds_earlier(shown, arguments.into),
    }
    invocation = Invocation.of(STUDY, shown.formula, {**shown.options, **storage}, shown.source)
    print(f"{shown.introduction}\n")
    source = CommandSource(lambda: nullcontext(shown.data()))
    result = _print_and_store(invocation, source, chart, report)
    print(f"\n{shown.closing(result)}")


def _holds_earlier(shown: Demo, database: str) -> bool:
    with open_destination(database, "check") as destination:
        sources = destination.read_rows("runs", shown.run)["source"].to_pylist()
    return set(sources) == {shown.source}


def _print_and_store(
    invocation: Invocation, source: CommandSource, chart: ChartFile, report: ReportFile
) -> Result:
    """Compute the result and print its summary. Store it and draw it, if that was asked for."""
    storage = invocation.storage
    into = str(source.database if storage.into is None else storage.into)
    invocation.check_destination(source.database)
    with ExitStack() as open_source:
        data = open_source.enter_context(source.open())
        analyses = invocation.compute(data)
        result = Result(*analyses)
        # These come before the write. A failed write must not cost the printed result, and a chart
        # that cannot be drawn must not leave a run behind.
        print(f"{result}\n", flush=True)
        chart.draw(result)
        report.draw(result, storage.run)
        if storage.run is not None and source.is_in_file(into):
            from sfx_duck.store.manage import detached  # the store is slow to import

            # The file cannot be written to while it is open for reading. So copy what the findings
            # still need from it, and close it.
            analyses = detached(analyses, storage.run, storage.write_weights, storage.write_draws)
            open_source.close()
        invocation.store(analyses, source.database)
    if storage.run is not None:
        schema = "" if storage.schema is None else f" (schema {storage.schema!r})"
        print(f"Stored as run {storage.run!r} in {without_login_secrets(into)}{schema}")
    chart.save()
    report.save()
    return result
