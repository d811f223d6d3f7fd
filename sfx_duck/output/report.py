"""One self-contained page about a run."""

from __future__ import annotations

import html
from collections.abc import Sequence

from sfx_duck.output.contents import Contents
from sfx_duck.output.summary import summary_html


def report_html(analyses: Sequence[Contents], run: str) -> str:
    return f"<!DOCTYPE html><title>{html.escape(run)}</title>{summary_html(analyses)}"
