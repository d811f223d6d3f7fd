"""The rules of docs/architecture.md."""

import ast
import collections
import inspect
import itertools
import pydoc
import shutil
import subprocess
import sys

import pytest

import sfx_duck as sfx
from sfx_duck.options.fit import FIT_OPTIONS
from tests.support import ROOT, people

PACKAGE = ROOT / "sfx_duck"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
NEVER_IMPORTS = {
    "formula": "engine",
    "readers": "engine",
    "engine": "sample models inference analyses output store plugin cli",
    "output": "fitting sample models inference",
    "store": "api fitting sample models",
}


def nodes(kind):
    for path, tree in TREES.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def imports():
    for path, node in nodes(ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for name in (prefix + alias.name for alias in node.names):
            if name.startswith("sfx_duck."):
                yield path, name.split(".")[1]


@pytest.mark.parametrize("folder", NEVER_IMPORTS)
def test_imports_run_one_way(folder):
    used = {(str(path), target) for path, target in imports() if path.parts[0] == folder}
    assert used and not {own for own in used if own[1] in NEVER_IMPORTS[folder].split()}


def test_no_class_name_has_two_meanings():
    names = collections.Counter(node.name for _, node in nodes(ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and name[0] != "_"]


def test_private_names_of_dependencies_are_in_one_file():
    ours = {node.name for _, node in nodes(ast.FunctionDef)} | {"_make"}  # NamedTuple's is public
    ours |= {node.attr for _, node in nodes(ast.Attribute) if isinstance(node.ctx, ast.Store)}
    ours |= {node.id for _, node in nodes(ast.Name) if isinstance(node.ctx, ast.Store)}
    foreign = {
        str(path)
        for path, node in nodes(ast.Attribute)
        if node.attr.startswith("_") and not node.attr.endswith("__") and node.attr not in ours
    }
    assert foreign == {"private_names.py"}


def test_the_signature_of_fit_is_its_options():
    written = list(inspect.signature(sfx.fit).parameters.values())[2:]
    assert {own.name: own.default for own in written} == {o.name: o.default for o in FIT_OPTIONS}


def test_help_explains_every_argument_and_has_an_example():
    text = pydoc.render_doc(sfx.spe, renderer=pydoc.plaintext)
    for name in ("formula", "data", "us", *(option.name for option in FIT_OPTIONS)):
        assert f" {name}: " in text
    assert "sfx.spe(" in text


@pytest.mark.parametrize("refit", ["exact", "linear"])
def test_no_analysis_depends_on_those_before_it(refit):
    calls = {
        "spe": lambda fit: fit.spe(),
        "ca_moments": lambda fit: fit.ca(variables=["cost", "g"]),
        "ca_dist": lambda fit: fit.ca(interest="dist"),
        "subpop_stats": lambda fit: fit.subpop(),
    }
    data = people(6000)

    def fitted():
        return sfx.fit("hit ~ d * x + z", data, var="d", method="logit", draws=20, refit=refit)

    def seen(result, name):
        return [result.notes, *(result.tables[n].to_pyarrow() for n in (name, "populations"))]

    alone = {name: seen(call(fitted()), name) for name, call in calls.items()}
    fit = fitted()
    notes = fit.notes
    for name in itertools.chain(reversed(calls), calls):
        assert seen(calls[name](fit), name) == alone[name], name
    assert fit.notes == notes


NEW_ANALYSIS = """
from dataclasses import replace
from sfx_duck.analyses.spe import declaration as spe
from sfx_duck.options import kinds
from sfx_duck.options.option import Option
from sfx_duck.present.blocks import Paragraph
from sfx_duck.tables.definitions import Table, numbers

def measure(study, asked):
    from sfx_duck.analyses.measurement import Measurement, Quantity
    mean = study.distribution.moments[0].mean[:, None]
    return Measurement([Quantity("scaled", asked.times * mean, {})])

ANALYSIS = replace(
    spe.ANALYSIS,
    name="scaled",
    options=(Option("times", 2, kinds.whole(1, 9), "A factor."),),
    tables={"scaled": Table("A multiple of the average.", numbers(estimate="It."))},
    macros={"sfx_scaled": ("scaled",)},
    measure=measure,
    tabulate=lambda found, _: {"scaled": [{"estimate": found.quantities[0].values[0, 0]}]},
    summary=lambda findings: [Paragraph(f"Times {findings.record['times']}.")],
    default_charts=lambda _: {},
)
"""
ITS_USES = """
import duckdb, sfx_duck as sfx
from sfx_duck.cli import main
with duckdb.connect("a.duckdb") as con:
    con.execute("CREATE TABLE t AS SELECT i % 2 AS d, 5 * d + i // 2 AS y FROM range(40) r(i)")
    print(sfx.scaled("y ~ d", con.table("t"), var="d").tables["scaled"].execute().estimate[0])
    sfx.register(con)
    print(con.sql("FROM sfx_scaled('t', 'y ~ d', var := 'd', times := 3)").fetchall()[0][0])
main("scaled a.duckdb y~d --table t --var d --times 4 --run r".split())
print(sfx.load("a.duckdb", "r").tables["scaled"].execute().estimate[0])
"""


def test_an_analysis_is_one_file_and_its_registration(tmp_path):
    for folder in ("sfx_duck", "sql"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "sfx_duck/analyses/scaled.py").write_text(NEW_ANALYSIS)
    registry = tmp_path / "sfx_duck/analyses/registry.py"
    line = "from sfx_duck.analyses import scaled\n_REGISTERED = (scaled.ANALYSIS,"
    registry.write_text(registry.read_text().replace("_REGISTERED = (", line))
    run = [sys.executable, "-c", ITS_USES]
    lines = subprocess.check_output(run, cwd=tmp_path, text=True).splitlines()
    assert [float(lines[at]) for at in (0, 1, -1)] == pytest.approx([10, 15, 20])
    assert "Times 4." in lines
