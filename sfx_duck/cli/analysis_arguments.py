"""The flags of an analysis, from its options. Those not given are absent, so defaults apply."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterable, Mapping
from typing import Any

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.cli import values
from sfx_duck.errors import OptionError
from sfx_duck.options.fit import FIT_OPTIONS, SECTIONS
from sfx_duck.options.option import REQUIRED, Option
from sfx_duck.options.shared import STORAGE_OPTIONS

_COLUMNS = {"nargs": "+", "action": "extend", "type": values.names, "metavar": "COLUMN"}
# argparse's arguments for each way of typing a value.
_TYPED: dict[str, dict[str, Any]] = {
    "text": {},
    "sql": {"metavar": "SQL"},
    "column": {"metavar": "COLUMN"},
    "whole": {"type": int, "metavar": "N"},
    "number": {"type": float},
    "numbers": {"nargs": "+", "action": "extend", "metavar": "LIST"},
    "columns": _COLUMNS,
    "columns or pattern": _COLUMNS,
    "pair": {"nargs": 2, "metavar": ("LOW", "HIGH")},
    "predicates": {"action": "append", "metavar": "SQL"},
    "settings": {"action": "append", "type": values.setting, "metavar": "KEY=VALUE"},
    "implicates": {"action": "append", "metavar": "COLUMN | NAME=PATTERN"},
    "switch": {"action": argparse.BooleanOptionalAction},
    "flag": {"action": "store_true"},
}
_SHORTER = {"read_options": "--read"}
# A shell has no {name: expression}, so these options have a second flag for that.
_NAMED: dict[str, tuple[str, dict[str, Any]]] = {
    "var": ("--var-sql", {"metavar": "SQL", "help": "Define --var, such as by 'female = 0'."}),
    "subgroup": (
        "--group",
        {
            "nargs": 2,
            "action": "append",
            "metavar": ("LABEL", "SQL"),
            "help": "A labelled subgroup.",
        },
    ),
    "variables": (
        "--define",
        {"nargs": 2, "action": "append", "metavar": ("NAME", "SQL"), "help": "One more variable."},
    ),
}


def add_analysis(commands: Any, analysis: Analysis) -> None:
    parser = commands.add_parser(
        analysis.name,
        help=analysis.purpose,
        description=analysis.purpose,
        usage=f"sfx-duck {analysis.name} SOURCE FORMULA --var COLUMN [options]",
        epilog="A LIST is 0.1,0.5,0.9 or FROM:TO:STEP. SQL is a column or one expression.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.set_defaults(handler="analyse:analyse", analysis=analysis.name)
    parser.add_argument(
        "source", metavar="SOURCE", help="a data file or glob, a DuckDB file or a URL"
    )
    parser.add_argument("formula", metavar="FORMULA", help="such as 'y ~ d * (x + region)'")
    parser.add_argument("--table", metavar="NAME", help="The table or view of a database.")
    add = _add_options(parser, "this analysis", analysis.options)
    for other in _flags_of(analysis):
        names = tuple(option.name.upper() for option in other.required)
        add(f"--{other.name}", nargs=len(names), metavar=names, help=other.purpose)
    for heading, options in SECTIONS.items():
        _add_options(parser, heading, options)
    add_chart(_add_options(parser, "output", STORAGE_OPTIONS))


def _flags_of(command: Analysis) -> list[Analysis]:
    return [other for other in ANALYSES.values() if other.flag_of == command.name]


def _add_options(parser: argparse.ArgumentParser, heading: str, options: Iterable[Option]) -> Any:
    add = parser.add_argument_group(heading).add_argument
    for option in options:
        typed = {"help": option.described.replace("%", "%%"), **_TYPED[option.kind.typed]}
        if option.kind.choices:
            typed |= {"choices": option.kind.choices, "metavar": "WORD"}
        if option.kind.typed == "numbers":
            typed["type"] = functools.partial(values.numbers, word=option.none_word)
        if option.none_word:
            typed["help"] = typed["help"].replace("None", repr(option.none_word))
        flag = _SHORTER.get(option.name, f"--{option.name.replace('_', '-')}")
        add(flag, dest=option.name, required=option.default is REQUIRED, **typed)
        if option.name in _NAMED:
            add(_NAMED[option.name][0], **_NAMED[option.name][1])
    return add


def add_chart(add: Any) -> None:
    add("--chart", metavar="FILE", help="Draw it: .html, .svg, .png or .json.")
    add("--chart-columns", **_COLUMNS, help="The variables of ca, or the two axes of subpop.")


def read_arguments(given: Mapping[str, Any]) -> tuple[Analysis, dict[str, Any]]:
    """The analysis that a command line asks for, and its options as Python takes them."""
    analysis = ANALYSES[given["analysis"]]
    known = (*FIT_OPTIONS, *analysis.options, *STORAGE_OPTIONS)
    options = {own.name: _value(own, given[own.name]) for own in known if own.name in given}
    if "var_sql" in given:
        options["var"] = {given["var"]: given["var_sql"]}
    if "define" in given:
        defined = _labelled("--define", given["define"])
        options["variables"] = [*options.get("variables", ()), defined]
    if len(given.get("subgroup", ())) + ("group" in given) > 1:
        raise OptionError("--subgroup is for one population. Give several as --group LABEL SQL.")
    if "group" in given:
        options["subgroup"] = _labelled("--group", given["group"])
    for other in _flags_of(analysis):
        if other.name in given:
            names = [option.name for option in other.required]
            return other, options | dict(zip(names, given[other.name], strict=True))
    return analysis, options


def _value(option: Option, given: Any) -> Any:
    typed = option.kind.typed
    if _TYPED[typed].get("action") == "extend":
        if option.none_word in given:
            return None
        given = [item for items in given for item in items]
    if typed == "predicates" or (typed == "columns or pattern" and len(given) == 1):
        return given[0]
    if typed == "implicates":
        return values.implicates(given)
    return dict(given) if typed == "settings" else given


def _labelled(option: str, pairs: list[tuple[str, str]]) -> dict[str, str]:
    labelled = dict(pairs)
    if len(labelled) < len(pairs):
        raise OptionError(f"{option} gives the same name twice. Rename one.")
    return labelled
