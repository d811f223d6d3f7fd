"""Score new rows on their own backend, as an Ibis expression.

A run keeps its effects and populations as SQL in DuckDB's dialect, so that is what is translated.

    scored_table   the expression, with the columns of the scoring macro
    steps          parses the SQL, and names the values that it would repeat
    translation    a parsed expression to Ibis operations
    numbers, texts, times   DuckDB's functions, in operations that backends agree on
    dialects       what a backend has and lacks
    saving         keeps scored rows as a table or a view
"""

from sfx_duck.results.scoring.scored_table import scored_table, scoring_sql

__all__ = ["scored_table", "scoring_sql"]
