"""Refuse an expression that sqlglot would take too long to read, when it is translated."""

from __future__ import annotations

import logging

from sfx_duck.private_names import CountedSteps

# The steps that sqlglot's parser may take.
_BASE_STEPS = 5_000
_STEPS_PER_TOKEN = 20
# Text within both limits is always quick to read, and is not worth importing sqlglot for.
_MOST_UNCHECKED_CHARACTERS = 200
_MOST_UNCHECKED_BRACKETS = 4


def check_translation_cost(sql: str) -> None:
    """Raise RecursionError if sqlglot would take too long to read the SQL for other engines.

    It tries date(...) twice, for example, which doubles the work at each level of nesting.
    """
    brackets = sum(map(sql.count, "([{"))
    if len(sql) <= _MOST_UNCHECKED_CHARACTERS and brackets <= _MOST_UNCHECKED_BRACKETS:
        return
    from sqlglot import exp
    from sqlglot.dialects.duckdb import DuckDB

    class CountingParser(CountedSteps, DuckDB.Parser):  # type: ignore[misc, valid-type]
        """sqlglot's parser, which raises RecursionError once `steps_left` are used up."""

    parser = CountingParser(dialect="duckdb")
    logger = logging.getLogger("sqlglot")
    logger.addFilter(_drop_log_record)
    try:
        sql_tokens = parser.dialect.tokenize(sql)
        parser.steps_left = _BASE_STEPS + _STEPS_PER_TOKEN * len(sql_tokens)
        parser.parse_into(exp.Condition, sql_tokens, sql)
    except RecursionError:
        raise
    except Exception:  # of many types, on text that only DuckDB can read
        return
    finally:
        logger.removeFilter(_drop_log_record)


def _drop_log_record(record: logging.LogRecord) -> bool:
    return False
