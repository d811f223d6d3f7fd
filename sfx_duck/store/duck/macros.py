"""Keep a run's scoring macro in a DuckDB schema. `scoring.py` writes its SQL."""

from __future__ import annotations

from sfx_duck.sqltext import text
from sfx_duck.store.destination import ScoringInputs
from sfx_duck.store.duck.schema import DuckSchema
from sfx_duck.store.duck.scoring import create_macro_sql, is_row_wise
from sfx_duck.store.format import is_tagged, tagged
from sfx_duck.store.names import free_stem


def replace_macro(
    schema: DuckSchema, run: str, old_name: str | None, scoring: ScoringInputs | None
) -> str | None:
    """Drop the old macro if it is ours. Returns the new one's name, if the run can have one."""
    comments = _macro_comments(schema)
    if old_name is not None and is_tagged(comments.get(old_name) or ""):
        schema.execute(f"DROP MACRO TABLE {schema.qualified(old_name)}")
        del comments[old_name]
    if scoring is None or not is_row_wise(scoring):
        return None

    name = "score_" + free_stem(run, ["score"], taken=comments)
    schema.execute(create_macro_sql(schema.qualified(name), scoring))
    comment = f"Gives a table's rows their effect, percentile and group under run {run!r}."
    schema.execute(f"COMMENT ON MACRO TABLE {schema.qualified(name)} IS {text(tagged(comment))}")
    return name


def _macro_comments(schema: DuckSchema) -> dict[str, str | None]:
    """The comment on each macro in the schema, ours or not, by its name."""
    macros = schema.fetch(
        "SELECT lower(function_name), comment FROM duckdb_functions() "
        f"WHERE database_name = {text(schema.catalog)} "
        f"AND lower(schema_name) = lower({text(schema.schema)})"
    )
    return dict(macros)
