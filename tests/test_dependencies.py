"""Every library that the package imports is declared, as a dependency or in an extra for users."""

import ast
import re
import sys
import tomllib

import pytest

from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
# Where a module is not named as its distribution is. pyspark pins its own py4j.
DISTRIBUTIONS = {
    "dbt": "dbt-duckdb",
    "ibis": "ibis-framework",
    "py4j": "pyspark",
    "sklearn": "scikit-learn",
    "vl_convert": "vl-convert-python",
}


def imported_by(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom) and not node.level:
        return [node.module]
    if isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant):
        is_import = ast.unparse(node.func).endswith(("import_extra", "import_module"))
        return [node.args[0].value] if is_import else []
    return []


@pytest.mark.extended
def test_every_import_is_declared():
    requirements = list(PROJECT["dependencies"])
    for extra, listed in PROJECT["optional-dependencies"].items():
        if not extra.startswith("dev"):
            requirements += listed
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}

    modules = set()
    for path in (ROOT / "sfx_duck").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            modules.update(name.partition(".")[0] for name in imported_by(node))
    third_party = modules - sys.stdlib_module_names - {"sfx_duck"}
    assert {"pandas", "pyreadstat"} <= third_party
    needed = {DISTRIBUTIONS.get(module, module.replace("_", "-")) for module in third_party}
    assert needed - declared == set()
