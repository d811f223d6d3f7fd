"""An Ibis table that shows its rows, where Ibis would show the expression that makes them."""

from __future__ import annotations

from typing import Any

import ibis

_SHOWN_ROWS = 50


class ShownTable(ibis.Table):
    __slots__ = ()

    def _shown(self) -> tuple[Any, str]:
        rows = self.limit(_SHOWN_ROWS + 1).to_pandas()
        more = f"The first {_SHOWN_ROWS} rows. to_pandas() gives all." * (len(rows) > _SHOWN_ROWS)
        return rows.head(_SHOWN_ROWS), more

    def __repr__(self) -> str:
        rows, more = self._shown()
        return f"{rows.to_string(index=False, max_colwidth=60)}\n{more}".rstrip()

    def _repr_mimebundle_(self, *_: Any, **__: Any) -> dict[str, str]:
        import pandas as pd

        rows, more = self._shown()
        with pd.option_context("display.max_colwidth", 400):
            page = rows.to_html(index=False, notebook=True) + f"<p>{more}</p>" * bool(more)
        return {"text/plain": repr(self), "text/html": page}
