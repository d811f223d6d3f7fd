"""Results in words and small tables, for a terminal or a notebook."""

from __future__ import annotations

import html
from collections.abc import Sequence

from sfx_duck.output.contents import Contents


def summary_text(analyses: Sequence[Contents]) -> str:
    return "\n\n".join(str(next(iter(own.tables.values()))) for own in analyses)


def summary_html(analyses: Sequence[Contents]) -> str:
    return f"<pre>{html.escape(summary_text(analyses))}</pre>"
