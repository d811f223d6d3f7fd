"""The options of spe, ca and subpop. Those not given are absent, so Python's defaults apply."""

from __future__ import annotations

import argparse
from typing import Any

from sfx_duck.cli import values
from sfx_duck.readers.options import READ_OPTIONS

# Those of sfx_duck.options, which imports numpy and would make --help slow.
CHOICES = {
    "var_type": ("binary", "continuous", "categorical"),
    "bootstrap": ("nonpar", "weighted"),
    "lonely_strata": ("error", "certainty", "adjust", "merge"),
    "refit": ("auto", "exact", "linear"),
    "interest": ("moment", "dist"),
    "contact": ("nearest", "window"),
}
_COLUMNS: dict[str, Any] = {
    "nargs": "+",
    "action": "extend",
    "type": values.names,
    "metavar": "COLUMN",
}
_NUMBERS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LIST"}
_SWITCH = argparse.BooleanOptionalAction


def add_analysis(commands: Any, name: str, summary: str) -> None:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        usage=f"sfx-duck {name} SOURCE FORMULA --var COLUMN [options]",
        epilog="A LIST is 0.1,0.5,0.9 or FROM:TO:STEP. SQL is a column or one expression.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.set_defaults(handler="analyse:analyse", analysis=name)
    parser.add_argument("source", metavar="SOURCE", help="a data file or glob, or a DuckDB file")
    parser.add_argument("formula", metavar="FORMULA", help="such as 'y ~ d * (x + region)'")
    _add_model(parser.add_argument_group("the model").add_argument)
    _add_own(parser.add_argument_group("this analysis").add_argument, name)
    _add_populations(parser.add_argument_group("whose effects").add_argument)
    _add_inference(parser.add_argument_group("inference").add_argument)
    _add_design(parser.add_argument_group("survey design").add_argument)
    _add_input(parser.add_argument_group("input").add_argument)
    _add_output(parser.add_argument_group("output").add_argument)


def _add_model(add: Any) -> None:
    add("--var", required=True, metavar="COLUMN", help="the variable whose effect is measured")
    add("--var-sql", metavar="SQL", help="define --var by an expression, such as 'female = 0'")
    add("--var-type", choices=CHOICES["var_type"], help="by default, inferred")
    add("--compare", nargs=2, metavar=("LOW", "HIGH"), help="move --var between these values")
    add("--method", help="ols (default), logit, probit, poisson, qr, or a family: 'gamma(log)'")
    add("--taus", type=values.numbers, **_NUMBERS, help="quantiles of qr (0.05:0.95:0.01)")
    add("--weights", metavar="SQL", help="sampling weights")
    add("--offset", metavar="SQL", help="added to the linear predictor")
    add("--exposure", metavar="SQL", help="its log is added to the linear predictor")


def _add_own(add: Any, name: str) -> None:
    if name == "spe":
        add("--us", type=values.numbers, **_NUMBERS, help="the percentiles (0.1:0.9:0.1)")
        add("--contrast", nargs=2, metavar=("A", "B"), help="population A's curve minus B's")
        return
    add("--u", type=float, help="the share in each affected group (0.1)")
    add("--variables", **_COLUMNS, help="what describes the groups (the model's columns)")
    add("--define", nargs=2, action="append", metavar=("NAME", "SQL"), help="one more variable")
    if name == "ca":
        add("--interest", choices=CHOICES["interest"], help="means (default) or distributions")
        add("--grid", type=values.grid, **_NUMBERS, help="percentiles of the CDFs, or 'all' values")
    else:
        add("--contact", choices=CHOICES["contact"], help="window gives wider sets (nearest)")


def _add_populations(add: Any) -> None:
    add("--subgroup", action="append", metavar="SQL", help="only rows for which this is true")
    add("--group", nargs=2, action="append", metavar=("LABEL", "SQL"), help="a labelled subgroup")
    add("--by", **_COLUMNS, help="one population per value of these columns")


def _add_inference(add: Any) -> None:
    add("--draws", type=int, metavar="N", help="bootstrap draws (500)")
    add("--seed", type=int, metavar="N", help="fixes the draws (1)")
    add("--bootstrap", choices=CHOICES["bootstrap"], help="resample (default), or reweight")
    add("--alpha", type=float, help="bands have confidence 1 - ALPHA (0.1)")
    add("--bias-correct", action=_SWITCH, help="correct estimates by the draws (on)")
    add("--refit", choices=CHOICES["refit"], help="how draws are fitted (auto: by size)")
    add("--row-id", metavar="COLUMN", help="a key, which makes draws independent of row order")
    add("--threads", type=int, metavar="N", help="by default, all cores")


def _add_design(add: Any) -> None:
    add("--cluster", **_COLUMNS, help="resample these clusters")
    add("--strata", **_COLUMNS, help="resample within these strata")
    add("--lonely-strata", choices=CHOICES["lonely_strata"], help="for a stratum of one cluster")
    add("--replicate-weights", **_COLUMNS, help="columns, or one regular expression")
    add("--replicate-type", metavar="TYPE", help="bootstrap (default), sdr, brr or fay")
    add("--fay-rho", type=float, metavar="RHO", help="Fay's coefficient")


def _add_input(add: Any) -> None:
    add("--table", metavar="NAME", help="the table or view, where SOURCE is a DuckDB file")
    add(
        "--read",
        dest="read_options",
        action="append",
        type=values.setting,
        metavar="KEY=VALUE",
        help=f"how to read a file: {', '.join(READ_OPTIONS)}",
    )


def _add_output(add: Any) -> None:
    add("--run", metavar="NAME", help="store the result under this name")
    add("--into", metavar="DATABASE", help="the DuckDB file to store it in (SOURCE, if it is one)")
    add("--replace", action="store_true", help="overwrite this analysis of the run")
    add("--write-weights", action="store_true", help="also store each row's weight in each draw")
    add("--write-draws", action="store_true", help="also store each quantity in each draw")
    add("--progress", action=_SWITCH, help="a progress bar (on a terminal)")
    add_chart(add)


def add_chart(add: Any) -> None:
    add("--chart", metavar="FILE", help="draw it: .html, .svg, .png or .json")
    add("--chart-columns", **_COLUMNS, help="the variables of ca, or the two axes of subpop")
