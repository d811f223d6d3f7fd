"""The installed package runs the main job from outside the checkout, with its SQL inside."""

import os
import shutil
import subprocess
import sys

import duckdb
import pytest

from tests.support import ROOT, people

pytestmark = pytest.mark.packaging
UV = [sys.executable, "-m", "uv", "-q"]


def wheel(folder):
    subprocess.run([*UV, "build", "--out-dir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("source", [wheel, lambda _: f"git+{ROOT.as_uri()}"], ids=["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(source, tmp_path):
    venv, data = tmp_path / "venv", people()
    subprocess.run([*UV, "venv", "-p", sys.executable, venv], check=True)
    subprocess.run([*UV, "pip", "install", "-p", venv, source(tmp_path)], check=True)
    data.to_csv(tmp_path / "people.csv", index=False)
    job = ["spe", "people.csv", "y ~ d", "--var", "d", "--no-bias-correct"]
    stored = ["--into", "results.duckdb", "--run", "r", "--chart", "curve.svg"]
    subprocess.run([venv / "bin" / "sfx-duck", *job, *stored], cwd=tmp_path, check=True)
    with duckdb.connect(tmp_path / "results.duckdb") as con:
        (estimate,) = con.sql("SELECT estimate FROM sfx.ape").fetchall()[0]
    assert estimate == pytest.approx(data.groupby("d").y.mean().diff()[1])
    assert "<svg" in (tmp_path / "curve.svg").read_text()
    assert list(venv.glob("lib/*/site-packages/sfx_duck/py.typed"))


def test_dbt_builds_and_refreshes_the_example_project(tmp_path):
    venv, project = tmp_path / "venv", shutil.copytree(ROOT / "examples/dbt", tmp_path / "dbt")
    subprocess.run([*UV, "venv", "-p", sys.executable, venv], check=True)
    # Installing dbt-core 1.12 downloads a program from outside the package index.
    wanted = [f"{wheel(tmp_path)}[dbt]", "dbt-core<1.12"]
    subprocess.run([*UV, "pip", "install", "-p", venv, *wanted], check=True)
    (project / "models/placebo.sql").write_text(
        """FROM sfx_subpop('{{ ref("customers") }}', 'spend ~ offer * plan', var := 'offer')"""
    )
    quiet = os.environ | {"DO_NOT_TRACK": "1"}
    for _ in range(2):
        done = subprocess.run(
            [venv / "bin/dbt", "run"], cwd=project, env=quiet, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout
    assert "no clear sign that effects vary" in done.stdout
    with duckdb.connect(project / "offers.duckdb") as con:
        curve = dict(con.sql("SELECT round(u, 2), estimate FROM dev.offer_curve").fetchall())
        slopes = dict(con.sql("SELECT variable, slope FROM dev.offer_traits").fetchall())
        runs = con.sql("SELECT run, rows_used FROM dev_sfx.run_info").fetchall()
    assert runs == [("offer", 5000)]
    assert (curve[0.1], curve[0.9]) == pytest.approx((2.5, 6.5), abs=0.4)
    assert slopes["tenure"] == pytest.approx(0.5, abs=0.08)
