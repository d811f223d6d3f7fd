"""The commands that run an analysis (`spe`, `ca` and so on), and `demo`."""

from __future__ import annotations

import argparse
from contextlib import ExitStack, nullcontext
from pathlib import Path

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.api.invocation import Invocation
from sfx_duck.cli.analysis_arguments import read_analysis_arguments
from sfx_duck.cli.files import ChartFile
from sfx_duck.cli.source import CommandSource, find_source
from sfx_duck.demo import FORMULA, mortgage_data
from sfx_duck.errors import refuse_connection_text
from sfx_duck.passwords import is_url, without_login_secrets
from sfx_duck.results.result import Result
from sfx_duck.store import check_not_connection_text, open_destination
from sfx_duck.store.manage import detached

_DEMO_RUN = "mortgage"
_DEMO_SOURCE = "AER::HMDA"


def analyse(arguments: argparse.Namespace) -> None:
    """Run the analysis that the command line asks for."""
    analysis, options = read_analysis_arguments(arguments)
    table = getattr(arguments, "table", None)
    query = getattr(arguments, "query", None)
    description = without_login_secrets(arguments.source)
    if table is not None:
        description = f"{table} in {description}"
    elif query is not None:
        description = f"({query}) in {description}"
    invocation = Invocation.of(analysis, arguments.formula, options, source=description)
    chart = ChartFile(arguments, input_path=arguments.source)
    _print_store_and_draw(invocation, find_source(arguments.source, table, query), chart)


def demo(arguments: argparse.Namespace) -> None:
    """Reproduce the paper's sorted effects for the mortgage data."""
    check_not_connection_text(arguments.into)
    refuse_connection_text(arguments.chart, "--chart")
    data = mortgage_data()
    for output in (arguments.into, arguments.chart):
        if not is_url(output):
            Path(output).parent.mkdir(parents=True, exist_ok=True)
    chart = ChartFile(arguments)
    options = {
        "var": "black",
        "method": "logit",
        "us": [percent / 100 for percent in range(2, 99)],
        "run": _DEMO_RUN,
        "into": arguments.into,
        # A user's own run of the same name is not ours to replace.
        "replace": _holds_earlier_demo(arguments.into),
    }
    invocation = Invocation.of(ANALYSES["spe"], FORMULA, options, source=_DEMO_SOURCE)
    print("Does being Black raise the chance that a mortgage is denied? Boston, 1990.\n")
    _print_store_and_draw(invocation, CommandSource(lambda: nullcontext(data)), chart)
    print(
        "\nChen, Chernozhukov, Fernández-Val and Luo (2020) have 5.1 points on average (se 1.9),\n"
        "and about 1 to 15 across applicants. They used other draws, so a last digit may differ."
    )


def _holds_earlier_demo(database: str) -> bool:
    with open_destination(database, "check") as destination:
        sources = destination.read_rows("runs", _DEMO_RUN)["source"].to_pylist()
    return set(sources) == {_DEMO_SOURCE}


def _print_store_and_draw(invocation: Invocation, source: CommandSource, chart: ChartFile) -> None:
    """Run the analysis and print its summary. Store it and draw it, if that was asked for."""
    storage = invocation.storage
    into = str(source.database if storage.into is None else storage.into)
    invocation.check_destination(source.database)
    with ExitStack() as open_source:
        data = open_source.enter_context(source.open())
        findings = invocation.compute(data)
        # Both come before the write. A failed write must not cost the printed result, and a chart
        # that cannot be drawn must not leave a run behind.
        print(f"{Result(findings)}\n", flush=True)
        chart.draw(Result(findings))
        if storage.run is not None and source.is_in_file(into):
            # The file cannot be written to while it is open for reading. So copy what the findings
            # still need from it, and close it.
            findings = detached(findings, storage.run, storage.write_weights, storage.write_draws)
            open_source.close()
        invocation.store(findings, source.database)
    if storage.run is not None:
        schema = "" if storage.schema is None else f" (schema {storage.schema!r})"
        print(f"Stored as run {storage.run!r} in {without_login_secrets(into)}{schema}")
    chart.save()
