"""An Ibis table that shows its rows, where Ibis would show the expression that makes them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import ibis

if TYPE_CHECKING:
    import pandas as pd

_MAX_ROWS = 50


class ShownTable(ibis.Table):
    """Differs from an Ibis table only in how a terminal or a notebook shows it."""

    __slots__ = ()

    def __repr__(self) -> str:
        rows, footnote = self._first_rows()
        return f"{rows.to_string(index=False, max_colwidth=60)}\n{footnote}".rstrip()

    def _repr_mimebundle_(self, *_: Any, **__: Any) -> dict[str, str]:
        import pandas as pd

        rows, footnote = self._first_rows()
        with pd.option_context("display.max_colwidth", 400):
            markup = rows.to_html(index=False, notebook=True)
        if footnote:
            markup += f"<p>{footnote}</p>"
        return {"text/plain": repr(self), "text/html": markup}

    def _first_rows(self) -> tuple[pd.DataFrame, str]:
        """The rows to show, and a footnote if there are more."""
        rows = self.limit(_MAX_ROWS + 1).to_pandas()
        if len(rows) <= _MAX_ROWS:
            return rows, ""
        return rows.head(_MAX_ROWS), f"The first {_MAX_ROWS} rows. to_pandas() gives all."
