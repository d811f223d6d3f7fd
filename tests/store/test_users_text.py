"""Names, levels, labels and run names stay text: in SQL, and in exported files."""

import csv

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.store.helpers import rows
from tests.support import people, table

COLUMN = '=x "a".[b]; {c} --'
LEVELS = {"a": "it's {eta}", "b": "</script>", "c": "-1+2"}
LABEL = "@all'); DROP TABLE sfx.runs; --"
RUNS = ['../../\'; DROP "x" {y}', "=Run", "=run"]
DATA = people(200).rename(columns={"x": COLUMN, "z": "run"}).replace({"g": LEVELS})
DATA["note"] = np.resize(["\t=1", "\r=1", "+1", "a;=1", "名前"], len(DATA))


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / 'it\'s a "b".c.duckdb'
    options = {"var": "d", "method": "probit", "subgroup": {LABEL: "id >= 0"}, "draws": 10}
    fit = sfx.fit(f"hit ~ d * (`{COLUMN}` + g) + run", DATA, **options)
    subpop, means = fit.subpop(), fit.ca()
    with duckdb.connect(path) as con:
        subpop.write(RUNS[0], con, weights=True)
        for run in RUNS:
            means.write(run, con)
        subpop.write(RUNS[1], con)
        subpop.write(RUNS[2], con)
    return path


def test_in_sql(database):
    with duckdb.connect(database, read_only=True) as con:
        con.register("p", DATA)
        records = rows(
            con, "SELECT run, units_table, score_macro FROM sfx.runs WHERE units_table > ''"
        )
        assert [run for run, _, _ in records] == RUNS
        assert len({units.lower() for _, units, _ in records}) == 3
        for _, units, macro in records:
            assert rows(
                con,
                "SELECT s.sfx_population, count(*), max(abs(s.sfx_effect - u.sfx_effect)) < 1e-9 "
                f"FROM sfx.{macro}(p) AS s JOIN sfx.{units} AS u USING (id) GROUP BY ALL",
            ) == [(LABEL, 200, True)]
        assert con.sql("FROM sfx.compare_ca_moments").columns[3::2] == [*RUNS[:2], "=run_2"]
        assert COLUMN in con.sql("FROM sfx.paper_subpop").columns
    loaded = sfx.load(database, RUNS[0])
    assert set(table(loaded, "ca_moments").level.dropna()) == set(LEVELS.values())


def test_csv_is_safe_for_spreadsheets(database, tmp_path, capsys):
    folder = tmp_path / "a" / "it's"
    assert main(["export", str(database), "-o", str(folder), "--format", "csv"]) == 0
    assert "apostrophe" in capsys.readouterr().out
    assert {file.parent for file in tmp_path.rglob("*") if file.is_file()} == {folder}
    with open(next(folder.glob("units_*")), newline="", encoding="utf-8") as file:
        units = sorted(csv.DictReader(file), key=lambda row: int(row["id"]))
    assert [float(row["'" + COLUMN]) for row in units] == list(DATA[COLUMN])
    assert [row["note"] for row in units[:5]] == ["'\t=1", "'\r=1", "'+1", "a;=1", "名前"]
    assert {row["g"] for row in units} == {"it's {eta}", "</script>", "'-1+2"}
    assert {row["sfx_population"] for row in units} == {"'" + LABEL}
    assert '"a;=1"' in next(folder.glob("units_*")).read_text(encoding="utf-8")


def test_parquet_keeps_text_exactly(database, tmp_path, capsys):
    command = ["export", str(database), RUNS[0], "-o", str(tmp_path)]
    assert main(command) == 0
    assert pq.read_table(tmp_path / "runs.parquet")["run"].to_pylist() == [RUNS[0]] * 2
    for prefix in ("units", "weights"):
        (file,) = tmp_path.glob(f"{prefix}_*")
        assert pq.read_table(file).sort_by("id")["note"].to_pylist() == list(DATA.note)
    assert main(command) == 1
    assert "replace" in capsys.readouterr().err
    assert main([*command, "--replace"]) == 0
