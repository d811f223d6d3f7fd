"""The options of an analysis as flags of its command, and the parsed flags as options again.

A flag that is not given is absent from the parsed arguments, so the option's own default applies.
Most analyses have a command. One whose `flag_of` is set is instead a flag of another's command, as
in `sfx-duck spe ... --contrast A B`.
"""

from __future__ import annotations

import argparse
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from sfx_duck.analyses.analysis import Verb
from sfx_duck.analyses.registry import VERBS
from sfx_duck.cli import values
from sfx_duck.errors import OptionError
from sfx_duck.options.fit import FIT_OPTIONS, SECTIONS
from sfx_duck.options.option import REQUIRED, Option
from sfx_duck.options.storage import STORAGE_OPTIONS

_COLUMN_LIST: dict[str, Any] = {
    "nargs": "+",
    "action": "extend",
    "type": values.parse_names,
    "metavar": "COLUMN",
}
# For each way of typing a value (an option's `kind.typed`), the keywords of `add_argument`.
_FLAG_KEYWORDS: dict[str, dict[str, Any]] = {
    "text": {},
    "sql": {"metavar": "SQL"},
    "column": {"metavar": "COLUMN"},
    "whole": {"type": int, "metavar": "N"},
    "number": {"type": float},
    "numbers": {"nargs": "+", "action": "extend", "metavar": "LIST"},
    "columns": _COLUMN_LIST,
    "columns or pattern": _COLUMN_LIST,
    "pair": {"nargs": 2, "action": "append", "metavar": ("LOW", "HIGH")},
    "predicates": {"action": "append", "metavar": "SQL"},
    "settings": {"action": "append", "type": values.parse_setting, "metavar": "KEY=VALUE"},
    "labels": {"action": "append", "type": values.parse_label, "metavar": "COLUMN=WORDS"},
    "implicates": {"action": "append", "metavar": "COLUMN | NAME=PATTERN"},
    "switch": {"action": argparse.BooleanOptionalAction},
    "flag": {"action": "store_true"},
}
_OTHER_FLAGS = {"read_options": ["--read"], "labels": ["--labels", "--label"]}


def add_analysis_command(commands: Any, verb: Verb) -> None:
    """Add a verb to the subparsers `commands`, with flags for its options and the fit's."""
    parser = commands.add_parser(
        verb.name,
        help=verb.purpose,
        description=verb.purpose,
        usage=f"sfx-duck {verb.name} SOURCE FORMULA --var COLUMN [options]",
        epilog="A LIST is 0.1,0.5,0.9 or FROM:TO:STEP. SQL is a column or one expression.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.set_defaults(handler="analyse:analyse", analysis=verb.name)
    parser.add_argument(
        "source", metavar="SOURCE", help="a data file or glob, a DuckDB file or a URL"
    )
    parser.add_argument("formula", metavar="FORMULA", help="such as 'y ~ d * (x + region)'")
    rows = parser.add_mutually_exclusive_group()
    rows.add_argument("--table", metavar="NAME", help="The table or view of a database.")
    rows.add_argument("--query", metavar="SQL", help="Or a SELECT, in the database's own SQL.")

    analysis_group = parser.add_argument_group("this analysis")
    _add_flags(analysis_group, verb.options)
    for variant in _offered_as_flags(verb):
        metavars = tuple(option.name.upper() for option in variant.required)
        analysis_group.add_argument(
            f"--{variant.name}", nargs=len(metavars), metavar=metavars, help=variant.purpose
        )

    for heading, options in SECTIONS.items():
        _add_flags(parser.add_argument_group(heading), options)

    output_group = parser.add_argument_group("output")
    _add_flags(output_group, STORAGE_OPTIONS)
    add_chart_flags(output_group)
    output_group.add_argument("--report", metavar="FILE", help="Write it as one web page.")
    output_group.add_argument("--title", help="The report's heading.")
    output_group.add_argument(
        "--aggregates-only",
        action="store_true",
        help="Leave single people's values out of the report.",
    )


def add_chart_flags(parser: Any) -> None:
    """Add --chart and --chart-columns to a parser, or to a group of its arguments."""
    parser.add_argument(
        "--chart", metavar="FILE", help="Draw it: .html, .svg, .png, .pdf or .json."
    )
    parser.add_argument(
        "--chart-columns",
        **_COLUMN_LIST,
        help="The variables of ca or segments, the two axes of subpop, or gain for validate.",
    )


def _offered_as_flags(command: Verb) -> list[Verb]:
    """The other analyses that this one's command offers as flags."""
    return [verb for verb in VERBS.values() if verb.flag_of == command.name]


def _add_flags(group: Any, options: Iterable[Option]) -> None:
    for option in options:
        flags = _OTHER_FLAGS.get(option.name, [f"--{option.name.replace('_', '-')}"])
        is_required = option.default is REQUIRED
        group.add_argument(*flags, dest=option.name, required=is_required, **_flag_keywords(option))
        _add_flag_for_named_expressions(group, option)


def _flag_keywords(option: Option) -> dict[str, Any]:
    help_text = option.described.replace("%", "%%")  # argparse would take % for a placeholder
    if option.none_word:
        help_text = help_text.replace("None", repr(option.none_word))
    keywords = {"help": help_text, **_FLAG_KEYWORDS[option.kind.typed]}
    if option.kind.choices:
        keywords["choices"] = option.kind.choices
        keywords["metavar"] = "WORD"
    if option.name == "analyses":
        keywords["metavar"] = "NAME"
    if option.kind.typed == "numbers":
        keywords["type"] = functools.partial(values.parse_numbers, none_word=option.none_word)
    return keywords


def _add_flag_for_named_expressions(group: Any, option: Option) -> None:
    """In Python three options also take {name: expression}. A shell needs a second flag for it."""
    repeatable_pair = {"nargs": 2, "action": "append"}
    if option.name == "var":
        group.add_argument(
            "--var-sql", metavar="SQL", help="Define --var, such as by 'female = 0'."
        )
    elif option.name == "subgroup":
        group.add_argument(
            "--group", **repeatable_pair, metavar=("LABEL", "SQL"), help="A labelled subgroup."
        )
    elif option.name == "variables":
        group.add_argument(
            "--define", **repeatable_pair, metavar=("NAME", "SQL"), help="One more variable."
        )


def read_analysis_arguments(arguments: argparse.Namespace) -> tuple[Verb, dict[str, Any]]:
    """The verb that a command line asks for, and its options as Python takes them."""
    given = vars(arguments)
    verb = VERBS[arguments.analysis]
    options = {}
    for option in (*FIT_OPTIONS, *verb.options, *STORAGE_OPTIONS):
        if option.name in given:
            options[option.name] = _python_value(option, given[option.name])
    _read_named_expressions(given, options)

    for variant in _offered_as_flags(verb):
        if variant.name in given:
            for option, value in zip(variant.required, given[variant.name], strict=True):
                options[option.name] = value
            return variant, options
    return verb, options


def _python_value(option: Option, parsed: Any) -> Any:
    """An option's value, from what argparse collected for its flag."""
    match option.kind.typed:
        case "numbers" | "columns" | "columns or pattern":
            # Each word after the flag has become a list, unless it is the word for None.
            if option.none_word in parsed:
                return None
            joined = list(itertools.chain.from_iterable(parsed))
            if option.kind.typed == "columns or pattern" and len(joined) == 1:
                return joined[0]
            return joined
        case "predicates":
            return parsed[0]  # they are collected in a list only so that a second can be refused
        case "pair":
            return parsed[0] if len(parsed) == 1 else parsed
        case "implicates":
            return values.parse_implicates(parsed)
        case "settings" | "labels":
            return dict(parsed)
    return parsed


def _read_named_expressions(given: Mapping[str, Any], options: dict[str, Any]) -> None:
    """Put what --var-sql, --define and --group say into `options`."""
    if "var_sql" in given:
        options["var"] = {given["var"]: given["var_sql"]}
    if "define" in given:
        defined = _expressions_by_name("--define", given["define"])
        options["variables"] = [*options.get("variables", ()), defined]

    subgroups = given.get("subgroup", [])
    if len(subgroups) > 1 or (subgroups and "group" in given):
        raise OptionError("--subgroup is for one population. Give several as --group LABEL SQL.")
    if "group" in given:
        options["subgroup"] = _expressions_by_name("--group", given["group"])


def _expressions_by_name(flag: str, pairs: list[tuple[str, str]]) -> dict[str, str]:
    expressions = dict(pairs)
    if len(expressions) < len(pairs):
        raise OptionError(f"{flag} gives the same name twice. Rename one.")
    return expressions
