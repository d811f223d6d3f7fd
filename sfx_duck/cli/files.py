"""Files that commands write."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

from sfx_duck.errors import OptionError

_CHART_SUFFIXES = (".html", ".svg", ".png", ".json")


def check_output(path: str, option: str, *inputs: str) -> None:
    """Before the work, not after it."""
    folder = Path(path).absolute().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK) or Path(path).is_dir():
        raise OptionError(f"{option} {path!r} must name a file in a folder that can be written to.")
    if any(is_same_file(path, own) for own in inputs):
        raise OptionError(f"{option} {path!r} would overwrite the input. Choose another name.")


def is_same_file(first: str, second: str) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


class ChartFile:
    """What --chart and --chart-columns ask for, which may be nothing."""

    def __init__(self, arguments: argparse.Namespace, *inputs: str) -> None:
        self._path = getattr(arguments, "chart", None)
        listed = getattr(arguments, "chart_columns", None) or []
        self._columns = [name for names in listed for name in names]
        self._chart: Any = None
        if self._path is None:
            if self._columns:
                raise OptionError("--chart-columns needs --chart: the file to draw in.")
            return
        if Path(self._path).suffix.lower() not in _CHART_SUFFIXES:
            raise OptionError(f"--chart {self._path!r} must end in {', '.join(_CHART_SUFFIXES)}.")
        check_output(self._path, "--chart", *inputs)

    def draw(self, result: Any) -> None:
        if self._path is not None:
            self._chart = result.chart(*self._columns)

    def save(self) -> None:
        if self._path is not None:
            from sfx_duck.present.charts.saving import save_chart

            save_chart(self._chart, self._path)
            print(f"Drawn in {self._path}")
