"""What programs may rely on, read from outside: signatures, flags, macros and stored columns.

After a release, pin it: python -m tests.release.interface > tests/release/interfaces/COMMIT.json
"""

import argparse
import inspect
import json

import duckdb

import sfx_duck as sfx
from sfx_duck.cli.arguments import build_parser
from tests.support import people


def _parameters(function):
    """By name: the kind, and the default if there is one."""
    return {
        own.name: [own.kind.name] + ([] if own.default is own.empty else [repr(own.default)])
        for own in inspect.signature(function).parameters.values()
    }


def _signatures():
    functions = {name: getattr(sfx, name) for name in sfx.__all__}
    for owner in (sfx.Fit, sfx.Result):
        members = [name for name in dir(owner) if not name.startswith("_")]
        functions |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in members}
    return {
        name: _parameters(own) if inspect.isfunction(own) else {} for name, own in functions.items()
    }


def _flags():
    """By command: how many values each flag or argument takes."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: action.nargs
            for action in parser._actions
            for flag in action.option_strings or [action.metavar]
        }
        for name, parser in commands.choices.items()
    }


def _database():
    con = duckdb.connect()
    fit = sfx.fit("y ~ d * x", people(), var="d", by="g", draws=3)
    fit.spe().write("r", con, weights=True)
    fit.ca().write("r", con)
    fit.subpop().write("r", con)
    con.from_df(people()).create("people")
    con.execute("CREATE TABLE sfx.scored AS FROM sfx.score_r('people')")
    sfx.register(con)
    return con


def interface():
    con = _database()
    macros = con.execute(
        "SELECT function_name, parameters FROM duckdb_functions() "
        "WHERE function_type = 'table_macro' AND NOT internal ORDER BY 1"
    ).fetchall()
    tables = {}
    for table, column, kind in con.execute(
        "SELECT table_name, column_name, data_type FROM duckdb_columns() "
        "WHERE schema_name = 'sfx' ORDER BY table_name, column_index"
    ).fetchall():
        tables.setdefault(table, {})[column] = kind
    return {
        "signatures": _signatures(),
        "flags": _flags(),
        "macros": {name: dict.fromkeys(parameters) for name, parameters in macros},
        "tables": tables,
    }


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(own)}" for name, own in members.items())
        + "\n}"
        for part, members in interface().items()
    ]
    print("{" + ",\n".join(parts) + "}")
