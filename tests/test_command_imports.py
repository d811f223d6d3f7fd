"""The command does not import what a small analysis can do without, since that would double it."""

import subprocess
import sys

import pytest

from tests.support import ROOT, people

NOT_NEEDED = {
    "altair",
    "ibis",
    "pandas",
    "pyarrow.compute",
    "scipy.linalg",
    "scipy.optimize",
    "scipy.sparse",
    "scipy.stats",
    "sfx_duck.store.write",
    "sqlglot",
    "statsmodels",
}
# Runs the command, and says which of our modules asks for any of those, even through a library.
COMMAND = f"""
import sys, traceback

class Watcher:
    def find_spec(self, module, path, target=None):
        if module in {NOT_NEEDED}:
            stack = traceback.walk_stack(sys._getframe())
            users = [frame.f_globals.get("__name__", "") for frame, _ in stack]
            if "scipy.special" not in users:  # in older releases it needs scipy.linalg
                print("IMPORTED", module, "by", [user for user in users if "sfx_duck" in user][:2])

sys.meta_path.insert(0, Watcher())
from sfx_duck.cli import main
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("file", "arguments"),
    [
        ("people.parquet", ["hit ~ d * x", "--method", "logit", "--subgroup", "x > 0"]),
        ("people.csv", ["y ~ d * x", "--strata", "d"]),
    ],
)
def test_a_small_analysis_imports_only_what_it_needs(tmp_path, file, arguments):
    people(300).to_parquet(tmp_path / "people.parquet")
    people(300).to_csv(tmp_path / "people.csv", index=False)
    words = ["spe", tmp_path / file, *arguments, "--var", "d", "--draws", "20"]
    done = subprocess.run(
        [sys.executable, "-c", COMMAND, *words], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert [line for line in done.stdout.splitlines() if line.startswith("IMPORTED")] == []
