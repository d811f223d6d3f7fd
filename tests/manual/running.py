"""Run a page's examples in order in the working folder, as a reader would."""

import io
import re
import shlex
import sys
from contextlib import closing, redirect_stderr, redirect_stdout
from string import Template

import duckdb

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.manual import elsewhere, pages


def run_page(page):
    """Each example that was run, with what it printed."""
    with closing(_Reader()) as reader:
        for example in pages.examples(page):
            if elsewhere.is_in(elsewhere.NOT_RUN, example.code):
                assert example.output is None, f"{example.code.place} shows output but is not run"
            elif not elsewhere.is_in(elsewhere.RUN_BY_ANOTHER_TEST, example.code):
                yield example, reader.run(example.code)


class _Reader:
    """What lasts from block to block: Python's names, the shell's variables and a connection."""

    def __init__(self):
        self.names = {"__name__": "__main__"}
        self.variables = {}
        self.own_connection = None

    def run(self, block):
        runners = {"python": self._python, "sh": self._shell, "sql": self._sql}
        with redirect_stdout(io.StringIO()) as printed:
            try:
                runners[block.language](block)
            except Exception as error:
                error.add_note(f"In the example at {block.place}, after:\n{printed.getvalue()}")
                raise
        return printed.getvalue()

    def close(self):
        for value in [self.own_connection, *self.names.values()]:
            if isinstance(value, duckdb.DuckDBPyConnection):
                value.close()

    def _python(self, block):
        # The blank lines make a traceback give the page's own line numbers.
        exec(compile("\n" * block.line + block.text, block.page, "exec"), self.names)

    def _shell(self, block):
        """Commands run in this process, since each would spend seconds on its imports."""
        for words in _commands(block.text):
            words = [Template(word).safe_substitute(self.variables) for word in words]
            if len(words) == 1 and (assigned := re.fullmatch(r"(\w+)=(.*)", words[0], re.DOTALL)):
                self.variables[assigned[1]] = assigned[2]
                continue
            assert words[0] == "sfx-duck", f"Declare {words[0]!r} in tests/manual/elsewhere.py"
            with redirect_stderr(sys.stdout):
                status = _exit_status(words[1:])
            assert status == 0, shlex.join(words)

    def _sql(self, block):
        """SQL runs on the page's `con`, or else on an empty database with the macros."""
        connection = self.names.get("con")
        if connection is None:
            if self.own_connection is None:
                self.own_connection = duckdb.connect()
                sfx.register(self.own_connection)
            connection = self.own_connection
        for statement in connection.extract_statements(block.text):
            rows = connection.sql(statement)
            if rows is not None:
                rows.show(max_rows=1000, max_width=10_000)


def _commands(script):
    """The words of each command. One goes on after a backslash, or within quotes."""
    command = ""
    for line in script.replace("\\\n", "").splitlines(keepends=True):
        command += line
        try:
            words = shlex.split(command, comments=True)
        except ValueError:
            continue
        command = ""
        if words:
            yield words
    assert not command, f"A quotation is not closed: {command}"


def _exit_status(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code
