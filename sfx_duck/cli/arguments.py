"""The commands of `sfx-duck` and their arguments.

Each command sets `handler` to the function that carries it out, as "module:function" within this
package. It is text so that the module is imported only if the command runs.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.analyses.study import STUDY
from sfx_duck.cli.analysis_arguments import add_analysis_command, add_chart_flags
from sfx_duck.cli.values import parse_label
from sfx_duck.options.storage import SCHEMA_OPTION
from sfx_duck.passwords import without_passwords
from sfx_duck.version import __version__

_Commands = Any  # what `add_subparsers` gives; argparse has no public name for its type
_SHOW_DEFAULT = "by default %(default)s"


def build_parser(argv: Sequence[str] = ()) -> argparse.ArgumentParser:
    """The parser of all commands. `argv` is the command line, whose passwords errors leave out."""

    # A class, because argparse makes each command's parser of the same class as this one.
    class _PasswordHidingParser(argparse.ArgumentParser):
        def error(self, message: str) -> NoReturn:
            super().error(without_passwords(message, *argv))

    parser = _PasswordHidingParser(
        prog="sfx-duck",
        description="Sorted effects: for whom is the effect large?",
        epilog="Start with: sfx-duck demo. For a command's options: sfx-duck COMMAND --help.",
    )
    parser.add_argument(
        "--version",
        action="version",
        version=f"sfx-duck {__version__}",
        help="show the version and exit",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_demo(commands)
    add_analysis_command(commands, STUDY)
    for analysis in ANALYSES.values():
        if analysis.flag_of is None:  # else it is a flag of another analysis's command
            add_analysis_command(commands, analysis)
    _add_sql(commands)
    _add_runs(commands)
    _add_show(commands)
    _add_report(commands)
    _add_score(commands)
    _add_export(commands)
    _add_copy(commands)
    _add_drop(commands)
    return parser


def _add_command(
    commands: _Commands, name: str, summary: str, handler: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.set_defaults(handler=handler)
    return parser


def _add_command_on_runs(commands: _Commands, name: str, summary: str) -> argparse.ArgumentParser:
    """A command of the module `stored`, whose first argument says where the runs are."""
    parser = _add_command(commands, name, summary, handler=f"stored:{name}")
    parser.add_argument(
        "database", metavar="DATABASE", help="a DuckDB file, a folder of runs or a URL"
    )
    parser.add_argument("--schema", help=SCHEMA_OPTION.help)
    return parser


def _add_aggregates_only(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--aggregates-only", action="store_true", help="leave out single people's values"
    )


def _add_demo(commands: _Commands) -> None:
    summary = "run a whole study of real data, and write its report"
    parser = _add_command(commands, "demo", summary, handler="analyse:demo")
    parser.add_argument("--into", default="out/demo.duckdb", metavar="DATABASE", help=_SHOW_DEFAULT)
    parser.add_argument("--chart", default="out/demo.html", metavar="FILE", help=_SHOW_DEFAULT)
    parser.add_argument(
        "--report", metavar="FILE", help="by default report.html, in the folder of --chart"
    )


def _add_sql(commands: _Commands) -> None:
    summary = "run SQL with the macros sfx_study, sfx_spe, ... loaded"
    parser = _add_command(commands, "sql", summary, handler="script:sql")
    parser.add_argument("database", metavar="DATABASE", help="a DuckDB file")
    parser.add_argument("file", nargs="?", metavar="FILE", help="a script, or - for standard input")
    parser.add_argument("-c", "--command", metavar="SQL", help="the script itself")
    parser.add_argument(
        "--read-only", action="store_true", help="let other readers keep the file open"
    )


def _add_runs(commands: _Commands) -> None:
    _add_command_on_runs(commands, "runs", "list the stored runs")


def _add_show(commands: _Commands) -> None:
    parser = _add_command_on_runs(commands, "show", "print a run's summary, or draw it")
    parser.add_argument("run", metavar="RUN")
    parser.add_argument("--analysis", choices=list(ANALYSES), help="only this one")
    parser.add_argument(
        "--interest", choices=("moment", "dist"), help="only this ca, where the run has both"
    )
    add_chart_flags(parser)


def _add_report(commands: _Commands) -> None:
    summary = "write a run as one web page that needs no network"
    parser = _add_command_on_runs(commands, "report", summary)
    parser.add_argument("run", metavar="RUN")
    parser.add_argument("-o", "--output", default="report.html", metavar="FILE", help=_SHOW_DEFAULT)
    parser.add_argument("--title", help="the page's heading")
    parser.add_argument(
        "--label",
        "--labels",
        action="append",
        default=[],
        type=parse_label,
        metavar="COLUMN=WORDS",
        help="what to call a column; repeat it for more",
    )
    parser.add_argument("--noun", help="what the rows are, in the plural, such as firms")
    _add_aggregates_only(parser)


def _add_score(commands: _Commands) -> None:
    parser = _add_command_on_runs(commands, "score", "score a table's rows where they are")
    parser.set_defaults(handler="score:score")
    parser.add_argument("run", metavar="RUN")
    parser.add_argument("--table", required=True, help="the rows, as NAME or SCHEMA.NAME")
    parser.add_argument(
        "--source", help="the DuckDB file or URL that has the table; by default DATABASE"
    )
    output = parser.add_mutually_exclusive_group(required=True)
    output.add_argument("--create-table", metavar="NAME", help="keep the scored rows as a table")
    output.add_argument("--create-view", metavar="NAME", help="keep their query as a view")
    output.add_argument("--dialect", help="print the query for postgres, spark, snowflake, ...")
    parser.add_argument("--replace", action="store_true", help="refresh the table or view")


def _add_export(commands: _Commands) -> None:
    summary = "write the stored tables as Parquet or CSV files"
    parser = _add_command_on_runs(commands, "export", summary)
    parser.add_argument("run", nargs="?", metavar="RUN", help="by default, all runs")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FOLDER", help="gets one file per table"
    )
    parser.add_argument(
        "--format", choices=("parquet", "csv"), default="parquet", help=_SHOW_DEFAULT
    )
    parser.add_argument("--replace", action="store_true", help="overwrite files of the same names")
    _add_aggregates_only(parser)


def _add_copy(commands: _Commands) -> None:
    parser = _add_command_on_runs(commands, "copy", "copy a run to another destination")
    parser.add_argument("run", metavar="RUN")
    parser.add_argument(
        "--into", required=True, metavar="DATABASE", help="a DuckDB file, a folder/ or a URL"
    )
    parser.add_argument("--into-schema", metavar="SCHEMA", help="by default, that of --schema")
    parser.add_argument("--replace", action="store_true", help="overwrite the run's analyses there")


def _add_drop(commands: _Commands) -> None:
    summary = "remove a run, with its row-level tables and macro"
    parser = _add_command_on_runs(commands, "drop", summary)
    parser.add_argument("run", metavar="RUN")
