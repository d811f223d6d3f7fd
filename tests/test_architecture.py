"""The rules of docs/architecture.md."""

import ast
import collections
import graphlib
import itertools
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sfx_duck as sfx
from tests.support import ROOT, people

PACKAGE = ROOT / "sfx_duck"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
# From the top down. The loose files at the package's root are below them all.
LAYERS = """__main__ __init__ output cli plugin api results store analyses present tables effects
uncertainty models sample engine options readers formula""".split()  # noqa: SIM905


def nodes(kind):
    for path, tree in TREES.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def file_of(module):
    """The path of one of our modules, or None."""
    stem = Path(*module.split(".")[1:])
    candidates = [stem / "__init__.py", Path(f"{stem}.py")]
    return next((path for path in candidates if path in TREES), None)


def imports():
    """Pairs of an importing and an imported file, within functions and for types too."""
    for path, node in nodes(ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), f"{path} has a relative import"
        for alias in node.names:
            module = getattr(node, "module", None) or alias.name
            if module.split(".")[0] == "sfx_duck":
                yield path, file_of(f"{module}.{alias.name}") or file_of(module)


def depth(path):
    top = path.parts[0].removesuffix(".py")
    is_loose_file = len(path.parts) == 1 and top not in LAYERS
    return len(LAYERS) if is_loose_file else LAYERS.index(top)


def test_a_folder_imports_only_from_those_below_it():
    pairs = set(imports())
    assert len(pairs) > 500
    assert not [(user, used) for user, used in pairs if depth(used) < depth(user)]


def test_no_files_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter()
    for user, used in imports():
        order.add(user, used)
    assert set(order.static_order()) >= {Path("api/fit.py"), Path("errors.py")}


def test_the_manual_shows_the_folders_in_that_order():
    manual = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert re.findall(r"(?m)^\| `(\w+)/` \|", manual) == LAYERS[2:]


def test_no_variable_is_called_own():
    variables = [(path, node.id) for path, node in nodes(ast.Name)]
    variables += [(path, node.arg) for path, node in nodes(ast.arg)]
    assert not {path for path, name in variables if name == "own"}


def test_no_text_or_list_is_multiplied_by_a_truth():
    def is_text_or_list(node):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return is_text or isinstance(node, ast.JoinedStr | ast.List | ast.Tuple)

    def is_truth(node):
        looks_like_one = re.match(r"not |bool\(|any\(|([\w.]+\.)?(is|has|with)_", ast.unparse(node))
        return isinstance(node, ast.Compare | ast.BoolOp) or looks_like_one

    products = [(path, node) for path, node in nodes(ast.BinOp) if isinstance(node.op, ast.Mult)]
    assert not [
        (path, node.lineno)
        for path, node in products
        if is_text_or_list(node.left) and is_truth(node.right)
    ]


def test_no_class_name_has_two_meanings():
    names = collections.Counter(node.name for _, node in nodes(ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and name[0] != "_"]


@pytest.mark.extended
def test_private_names_of_dependencies_are_in_one_file():
    ours = {node.name for _, node in nodes(ast.FunctionDef)}
    ours |= {"_make", "_replace"}  # NamedTuple's are public
    ours |= {node.attr for _, node in nodes(ast.Attribute) if isinstance(node.ctx, ast.Store)}
    ours |= {node.id for _, node in nodes(ast.Name) if isinstance(node.ctx, ast.Store)}
    foreign = {
        str(path)
        for path, node in nodes(ast.Attribute)
        if node.attr.startswith("_") and not node.attr.endswith("__") and node.attr not in ours
    }
    assert foreign == {"private_names.py"}


@pytest.mark.extended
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
from dataclasses import dataclass, replace
from sfx_duck.analyses.spe import declaration as spe
from sfx_duck.options import kinds
from sfx_duck.options.option import Option
from sfx_duck.present.blocks import Paragraph
from sfx_duck.tables.definitions import Table, numbers

@dataclass(frozen=True)
class ScaledOptions:
    times: int

def measure(implicate, asked):
    from sfx_duck.analyses.measurement import Measurement
    from sfx_duck.uncertainty.quantity import Quantity
    mean = implicate.distribution.moments[0].mean[:, None]
    return Measurement([Quantity("scaled", asked.times * mean, {})])

def tabulate(measurement, inference):
    return {"scaled": [{"estimate": measurement.quantities[0].values[0, 0]}]}

ANALYSIS = replace(
    spe.ANALYSIS,
    name="scaled",
    options=(Option("times", 2, kinds.whole(1, 9), "A factor."),),
    options_type=ScaledOptions,
    statistics=__name__,
    tables={"scaled": Table("A multiple of the average.", numbers(estimate="It."))},
    macros={"sfx_scaled": ("scaled",)},
    summary=lambda findings: [Paragraph(f"Times {findings.record.of_analysis['times']}.")],
    default_charts=lambda _: {},
)
"""
ITS_METHOD = """
    def scaled(self, *, times=2):
        return self._analyse("scaled", times=times)

    def _analyse("""
ITS_USES = """
import duckdb, sfx_duck as sfx
from sfx_duck.cli import main
with duckdb.connect("a.duckdb") as con:
    con.execute("CREATE TABLE t AS SELECT i % 2 AS d, 5 * d + i // 2 AS y FROM range(40) r(i)")
    print(sfx.fit("y ~ d", con.table("t"), var="d").scaled().to_pandas().estimate[0])
    sfx.register(con)
    print(con.sql("FROM sfx_scaled('t', 'y ~ d', var := 'd', times := 3)").fetchall()[0][0])
main("scaled a.duckdb y~d --table t --var d --times 4 --run r".split())
print(sfx.load("a.duckdb", "r").tables["scaled"].execute().estimate[0])
"""


@pytest.mark.extended
def test_an_analysis_needs_only_its_registration_and_its_verb(tmp_path):
    for folder in ("sfx_duck", "sql"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "sfx_duck/analyses/scaled.py").write_text(NEW_ANALYSIS)
    registry = tmp_path / "sfx_duck/analyses/registry.py"
    line = "from sfx_duck.analyses import scaled\n_REGISTERED = (scaled.ANALYSIS,"
    registry.write_text(registry.read_text().replace("_REGISTERED = (", line))
    verbs = tmp_path / "sfx_duck/api/fit.py"
    verbs.write_text(verbs.read_text().replace("\n    def _analyse(", ITS_METHOD))
    run = [sys.executable, "-c", ITS_USES]
    lines = subprocess.check_output(run, cwd=tmp_path, text=True).splitlines()
    assert [float(lines[at]) for at in (0, 1, -1)] == pytest.approx([10, 15, 20])
    assert "Times 4." in lines
