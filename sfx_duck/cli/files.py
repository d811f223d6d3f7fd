"""The files that commands write: checking their paths before any work, the chart and the report."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

from sfx_duck.analyses.individuals import disclosure_sentence
from sfx_duck.errors import OptionError, refuse_connection_text
from sfx_duck.present.blocks import Paragraph
from sfx_duck.results.report.saving import check_report_name, report_page, write_page
from sfx_duck.results.result import Result, analyses_of

_CHART_SUFFIXES = (".html", ".svg", ".png", ".pdf", ".json")


def check_output(path: str, flag: str, input_path: str | None) -> None:
    """Refuse a path, given with `flag`, that cannot be written or that is the command's input."""
    refuse_connection_text(path, flag)
    folder = Path(path).absolute().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK) or Path(path).is_dir():
        raise OptionError(f"{flag} {path!r} must name a file in a folder that can be written to.")
    if input_path is not None and is_same_file(path, input_path):
        raise OptionError(f"{flag} {path!r} would overwrite the input. Choose another name.")


def is_same_file(first: str, second: str) -> bool:
    """Whether both paths exist and lead to one file."""
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


class ChartFile:
    """The chart that --chart and --chart-columns ask for. Without --chart it does nothing.

    Drawing and saving are two steps, so that a command can store its run between them.
    """

    def __init__(self, arguments: argparse.Namespace, input_path: str | None = None) -> None:
        self._path: str | None = getattr(arguments, "chart", None)
        self._chart: Any = None
        self._columns: list[str] = []
        for names in getattr(arguments, "chart_columns", None) or []:  # a list for each word
            self._columns += names

        if self._path is None:
            if self._columns:
                raise OptionError("--chart-columns needs --chart: the file to draw in.")
            return
        refuse_connection_text(self._path, "--chart")
        if Path(self._path).suffix.lower() not in _CHART_SUFFIXES:
            raise OptionError(f"--chart {self._path!r} must end in {', '.join(_CHART_SUFFIXES)}.")
        check_output(self._path, "--chart", input_path)

    def draw(self, result: Result) -> None:
        """Make the chart in memory."""
        if self._path is not None:
            self._chart = result.chart(*self._columns)

    def save(self) -> None:
        """Write the chart that `draw` made."""
        if self._path is not None:
            from sfx_duck.present.charts.saving import save_chart

            save_chart(self._chart, self._path)
            print(f"Drawn in {self._path}")


class ReportFile:
    """The page that --report asks for. Like a chart, it is made first and saved afterwards."""

    def __init__(self, arguments: argparse.Namespace, input_path: str | None = None) -> None:
        self._path: str | None = getattr(arguments, "report", None)
        self._title: str | None = getattr(arguments, "title", None)
        self._aggregates_only: bool = getattr(arguments, "aggregates_only", False)
        self._page = ""
        self._disclosure: str | None = None

        if self._path is not None:
            check_report_name(self._path)
            check_output(self._path, "--report", input_path)
        elif self._title is not None or self._aggregates_only:
            raise OptionError("--title and --aggregates-only need --report: the page to write.")

    def draw(self, result: Result, run: str | None) -> None:
        """Make the page in memory."""
        if self._path is not None:
            analyses = analyses_of(result)
            self._page = report_page(analyses, run, self._title, self._aggregates_only)
            self._disclosure = disclosure_sentence(analyses, self._aggregates_only)

    def save(self) -> None:
        """Write the page that `draw` made, and say whether it shows single people's values."""
        if self._path is not None:
            write_page(self._page, self._path)
            print(f"The report is in {self._path}")
            if self._disclosure:
                print(Paragraph(self._disclosure).text())
