"""Write a CSV file that is safe to open in a spreadsheet.

A spreadsheet runs a cell that begins with =, +, -, @, a tab or a carriage return as a formula.
Such text, in a cell or a header, gets an apostrophe in front. Numbers are left as they are.
"""

from __future__ import annotations

from sfx_duck.columns import Column
from sfx_duck.sqltext import quote, text
from sfx_duck.store.duck.database import Database

_FORMULA_STARTS = "=+-@\t\r"


def write_csv(database: Database, sql: str, path: str) -> int:
    """Write a query's rows to `path`. Returns how many cells and headers got an apostrophe."""
    formula_starts = ", ".join(map(text, _FORMULA_STARTS))
    selected = []
    text_headers = []
    formula_counts = []  # for each column of text, SQL that counts the cells to change
    changed_headers = 0
    for name, sql_type, *_ in database.fetch(f"DESCRIBE {sql}"):
        header = quote(name)
        if name[0] in _FORMULA_STARTS:
            header = quote(f"'{name}")
            changed_headers += 1
        if Column(name, quote(name), sql_type).is_number or sql_type == "BOOLEAN":
            selected.append(f"{quote(name)} AS {header}")
            continue
        cell = _as_text_sql(quote(name), sql_type)
        is_formula = f"{cell}[1] IN ({formula_starts})"
        selected.append(f"CASE WHEN {is_formula} THEN '''' || {cell} ELSE {cell} END AS {header}")
        formula_counts.append(f"count(*) FILTER (WHERE {is_formula})")
        text_headers.append(header)

    options = "FORMAT csv, HEADER"
    if text_headers:
        # Unquoted, 'a;=1' would split into a formula where semicolons separate fields.
        options += f", FORCE_QUOTE ({', '.join(text_headers)})"
    database.execute(
        f"COPY (SELECT {', '.join(selected)} FROM ({sql})) TO {text(path)} ({options})"
    )

    if not formula_counts:
        return changed_headers
    [changed_cells] = database.fetch(f"SELECT {', '.join(formula_counts)} FROM ({sql})")
    return changed_headers + sum(changed_cells)


def _as_text_sql(column: str, sql_type: str) -> str:
    """A column as text. A list, struct or map becomes JSON."""
    is_nested = sql_type.endswith("]") or sql_type.startswith(("STRUCT", "MAP"))
    if is_nested:
        return f"CAST(to_json({column}) AS VARCHAR)"
    return f"CAST({column} AS VARCHAR)"
