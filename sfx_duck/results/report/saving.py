"""Write a report to a file."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from sfx_duck.analyses.labels import as_shown
from sfx_duck.errors import OptionError, refuse_connection_text
from sfx_duck.present.charts.address_space import require_room_to_draw
from sfx_duck.tables.findings import Findings

# Endings that promise no other format: none, a number as in 'report-1.2', a page's or a draft's.
_FITTING_SUFFIX = re.compile(r"|\.(\d.*|[sx]?html?|tmp|temp|part|new)", re.IGNORECASE)


def save_report(
    path: str | os.PathLike[str],
    analyses: Sequence[Findings],
    run: str | None,
    title: str | None,
    labels: Mapping[str, str] | None,
    aggregates_only: bool,
) -> None:
    """Write the page that `report_html` makes of the other arguments."""
    check_report_name(path)
    write_page(report_page(as_shown(analyses, labels), run, title, aggregates_only), path)


def check_report_name(path: str | os.PathLike[str]) -> None:
    """Refuse a name that is no local path, or that promises another format."""
    refuse_connection_text(path, "A report")
    suffix = Path(path).suffix
    if not _FITTING_SUFFIX.fullmatch(suffix):
        raise OptionError(
            f"A report is a web page, and cannot be written as {suffix}. End the name with .html. "
            "A browser can print that page as a PDF."
        )


def report_page(
    analyses: Sequence[Findings], run: str | None, title: str | None, aggregates_only: bool
) -> str:
    """The page, or a clear error where the process has too little room to draw its charts."""
    from sfx_duck.results.report.page import report_html  # most commands write no report

    require_room_to_draw()
    return report_html(analyses, run, title, aggregates_only)


def write_page(page: str, path: str | os.PathLike[str]) -> None:
    try:
        Path(path).write_text(page, encoding="utf-8")
    except OSError as error:
        raise OptionError(
            f"Cannot write the report to {str(path)!r}: {error.strerror}. Name a file in a "
            "folder that exists."
        ) from error
