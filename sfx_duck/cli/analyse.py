"""The commands that run an analysis, and the demo."""

from __future__ import annotations

import argparse
from contextlib import ExitStack, nullcontext
from itertools import filterfalse
from pathlib import Path

from sfx_duck.analyses.spe import declaration as spe
from sfx_duck.api.invocation import Invocation
from sfx_duck.cli.analysis_arguments import read_arguments
from sfx_duck.cli.files import ChartFile
from sfx_duck.cli.source import CommandSource, source_of
from sfx_duck.demo import FORMULA, mortgage_data
from sfx_duck.results.result import Result
from sfx_duck.store import opened
from sfx_duck.store.manage import detached
from sfx_duck.store.urls import is_url, shown

_DEMO_RUN, _DEMO_SOURCE = "mortgage", "AER::HMDA"


def analyse(arguments: argparse.Namespace) -> None:
    given = vars(arguments)
    source, table = given["source"], given.get("table")
    analysis, options = read_arguments(given)
    described = shown(source) if table is None else f"{table} in {shown(source)}"
    invocation = Invocation.of(analysis, given["formula"], options, described)
    chart = ChartFile(arguments, source)
    _carry_out(invocation, source_of(source, table), chart)


def demo(arguments: argparse.Namespace) -> None:
    data = mortgage_data()
    for path in filterfalse(is_url, (arguments.into, arguments.chart)):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
    chart = ChartFile(arguments)
    options = {
        "var": "black",
        "method": "logit",
        "us": [k / 100 for k in range(2, 99)],
        "run": _DEMO_RUN,
        "into": arguments.into,
        "replace": _holds_the_demo(arguments.into),
    }
    invocation = Invocation.of(spe.ANALYSIS, FORMULA, options, _DEMO_SOURCE)
    print("Does being Black raise the chance that a mortgage is denied? Boston, 1990.\n")
    _carry_out(invocation, CommandSource(lambda: nullcontext(data)), chart)
    print(
        "\nThe paper has 0.051 on average (se 0.019), and about 0.01 to 0.15 across applicants.\n"
        "It used other random draws, so the last digit may differ."
    )


def _holds_the_demo(path: str) -> bool:
    """A user's own run of the same name is not ours to replace."""
    with opened(path, "check") as database:
        return set(database.stored("runs", _DEMO_RUN)["source"].to_pylist()) == {_DEMO_SOURCE}


def _carry_out(invocation: Invocation, source: CommandSource, chart: ChartFile) -> None:
    storage = invocation.storage
    into = source.home if storage.into is None else storage.into
    invocation.check(source.home)
    with ExitStack() as reading:
        found = invocation.compute(reading.enter_context(source.open()))
        # Before the write: one that fails must not cost the result, nor a bad chart leave a run.
        print(f"{Result(found)}\n", flush=True)
        chart.draw(Result(found))
        if storage.run is not None and source.blocks(str(into)):
            found = detached(found, storage.run, storage.write_weights, storage.write_draws)
            reading.close()
        invocation.store(found, source.home)
    if storage.run is not None:
        print(f"Stored as run {storage.run!r} in {shown(str(into))}")
    chart.save()
