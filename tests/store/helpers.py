"""Ways to look at a stored database from outside, to lock it, and to interrupt a write."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

# For monkeypatch: how many seconds a locked DuckDB file is waited for.
PATIENCE = "sfx_duck.store.duck.connecting.LOCK_WAIT_SECONDS"


def rows(con, sql):
    """All rows of a query, as tuples."""
    return con.execute(sql).fetchall()


def snapshot(con):
    """By name, each table's row count and checksum, and each view's and macro's definition.

    Temporary objects are included.
    """
    contents = {}
    tables = rows(con, "SELECT database_name, schema_name, table_name FROM duckdb_tables()")
    for catalog, schema, name in tables:
        checksum = f'SELECT count(*), sum(hash(t)) FROM "{catalog}".{schema}."{name}" AS t'
        contents[name] = rows(con, checksum)
    views = "SELECT view_name, sql FROM duckdb_views() WHERE NOT internal"
    macros = "SELECT function_name, macro_definition FROM duckdb_functions() WHERE NOT internal"
    contents.update(rows(con, views))
    contents.update(rows(con, macros))
    return contents


@contextmanager
def held_by_another_process(path, read_only=False):
    """Within it, another program has the DuckDB file open."""
    code = (
        f"import duckdb; c = duckdb.connect({str(path)!r}, {read_only}); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as holder:
        try:
            assert holder.stdout.readline(), "the file was locked already"
            yield
        finally:
            holder.kill()


def interrupt(write, after):
    """Call `write`, and press Ctrl-C as the first function with the name `after` returns."""

    def watch(frame, event, argument):
        if event == "return" and frame.f_code.co_name == after:
            raise KeyboardInterrupt

    sys.setprofile(watch)
    try:
        with pytest.raises(KeyboardInterrupt):
            write()
    finally:
        sys.setprofile(None)
