"""The commands that run an analysis: their flags, their sources and their destinations."""

import inspect
import json

import duckdb
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.analyses.registry import TABLES
from tests.store.helpers import PATIENCE, held_by_another_process
from tests.support import people, table

MODEL = "'y ~ d * x' --var d --draws 10"


@pytest.mark.parametrize("analysis", ["spe", "ca", "subpop"])
def test_every_python_option_reaches_the_command_line_and_runs(command, analysis):
    names = {*inspect.signature(sfx.fit).parameters}
    names |= {*inspect.signature(getattr(sfx.Fit, analysis)).parameters}
    names -= {"self", "formula", "data"}
    usage = command(f"{analysis} --help").replace(",", " ").split()
    flags = {"--" + name.replace("_options", "").replace("_", "-") for name in names}
    assert flags <= set(usage)
    assert names - set(TABLES["runs"].columns) == {"progress"}


@pytest.mark.parametrize(
    ("analysis", "formula", "line", "options", "table_name"),
    [
        (
            "spe",
            "visits ~ t * x",
            "--var t --var-sql 'd = 0' --method poisson --exposure z --offset x --weights w "
            "--us 0.1:0.3:0.1 0.5,0.9 --cluster village --strata g --lonely-strata merge --seed 4 "
            "--alpha 0.05 --no-bias-correct --group 'a=b' 'x > 0' --group rest 'x <= 0' "
            "--row-id id",
            {
                "var": {"t": "d = 0"}, "method": "poisson", "exposure": "z", "offset": "x",
                "weights": "w", "us": [0.1, 0.2, 0.3, 0.5, 0.9], "cluster": "village",
                "strata": "g", "lonely_strata": "merge", "seed": 4, "alpha": 0.05,
                "bias_correct": False, "subgroup": {"a=b": "x > 0", "rest": "x <= 0"},
                "row_id": "id",
            },
            "spe",
        ),
        (
            "ca",
            "y ~ x * z",
            "--var x --compare -1 1 --variables z,w --define top 'greatest(x, 0)' --u 0.2 "
            "--interest dist --grid all --bootstrap weighted --subgroup 'd = 1'",
            {
                "var": "x", "compare": (-1, 1), "variables": ["z", "w", {"top": "greatest(x, 0)"}],
                "u": 0.2, "interest": "dist", "grid": None, "bootstrap": "weighted",
                "subgroup": "d = 1",
            },
            "ca_dist",
        ),
        (
            "subpop",
            "y ~ d * x",
            "--var d --method qr --taus 0.25,0.75 --by g --contact window --refit exact "
            "--replicate-weights 'rw[0-9]{1,2}' --replicate-type fay --fay-rho 0.5",
            {
                "var": "d", "method": "qr", "taus": [0.25, 0.75], "by": "g", "contact": "window",
                "refit": "exact", "replicate_weights": ["rw1", "rw2"], "replicate_type": "fay",
                "fay_rho": 0.5,
            },
            "subpop_stats",
        ),
    ],
)  # fmt: skip
def test_a_command_equals_the_python_call(command, analysis, formula, line, options, table_name):
    printed = command(
        f"{analysis} people.parquet '{formula}' {line} --draws 10 --run r --into o.db"
    )
    expected = getattr(sfx, analysis)(formula, "people.parquet", draws=10, **options)
    stored = sfx.load("o.db", "r")
    assert str(expected) in printed
    pd.testing.assert_frame_equal(table(stored, table_name), table(expected, table_name))
    options_in_runs = [table(result, "runs").loc[:, :"versions"] for result in (stored, expected)]
    pd.testing.assert_frame_equal(*options_in_runs)


@pytest.mark.extended
def test_a_table_is_analysed_in_its_database(command, folder):
    source = f"data.duckdb {MODEL} --table PEOPLE --by g --run r"
    command(f"spe {source} --contrast a b --write-draws --write-weights")
    command(f"subpop {source} --into ./data.duckdb --chart sets.json --chart-columns x z")
    assert "$schema" in json.loads((folder / "sets.json").read_text())
    expected = sfx.fit("y ~ d * x", people(), var="d", draws=10, by="g").contrast("a", "b")
    stored = table(sfx.load("data.duckdb", "r"), "spe_contrast")
    pd.testing.assert_frame_equal(stored, table(expected, "spe_contrast"))
    with duckdb.connect("data.duckdb") as con:
        counts = "SELECT count(*), (SELECT max(draw) FROM sfx.draws)"
        joined = "FROM sfx.units_r JOIN sfx.weights_r USING (id)"
        assert con.sql(f"{counts} {joined}").fetchall() == [(600, 10)]


def test_read_options(command, folder):
    (folder / "odd.csv").write_text("Title\n" + people().to_csv(sep=";", decimal=",", index=False))
    printed = command(f"spe odd.csv {MODEL} --read skip=1 --read decimal=comma")
    expected = sfx.spe("y ~ d * x", people(), var="d", draws=10)
    assert all(line in printed for line in str(expected).splitlines())


@pytest.mark.parametrize(
    ("line", "message", "status"),
    [
        (f"absent.csv {MODEL}", "absent.csv", 1),
        ("people.parquet 'y ~ dd' --var d --run r --into new.duckdb", "Did you mean 'd'", 1),
        (f"people.parquet {MODEL} --run r", "needs into", 1),
        (f"people.parquet {MODEL} --into new.duckdb", "needs run", 1),
        (f"people.parquet {MODEL} --run r --into people.parquet", "no DuckDB database", 1),
        (f"people.parquet {MODEL} --chart c.gif", ".svg", 1),
        (f"people.parquet {MODEL} --chart absent/c.svg", "folder", 1),
        (f"people.parquet {MODEL} --chart c.svg --chart-columns q --run r --into n.db", "", 1),
        (f"people.parquet {MODEL} --read colour=red", "no read option", 1),
        (f"people.parquet {MODEL} --replicate-type jackknife", "needs replicate_weights", 1),
        (f"people.parquet {MODEL} --subgroup 'x > 0' --subgroup 'x < 0'", "--group", 1),
        (f"people.parquet {MODEL} --table people", "no DuckDB database", 1),
        (f"data.duckdb {MODEL}", "--table: it has 'people'", 1),
        (f"data.duckdb {MODEL} --table peeple", "Did you mean 'people'", 1),
        (f"people.parquet {MODEL} --us 0.1:0.9:0", "range such as", 2),
        (f"people.parquet {MODEL} --read skip", "KEY=VALUE", 2),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(command, folder, line, message, status):
    before = sorted(folder.iterdir())
    assert message in command(f"spe {line}", status)
    assert sorted(folder.iterdir()) == before


@pytest.mark.extended
def test_the_destination_is_checked_before_the_analysis(command, monkeypatch):
    monkeypatch.setattr(PATIENCE, 0)
    # The analysis itself would fail on its unknown column.
    doomed = "data.duckdb 'y ~ absent' --var absent --table people --run r"
    with held_by_another_process("data.duckdb", read_only=True):
        assert "option into" in command(f"spe {doomed}", 1)
        command(f"spe data.duckdb {MODEL} --table people --run r --into o.duckdb")
    assert "already holds spe" in command(f"spe {doomed} --into o.duckdb", 1)
    assert "another fit" in command(f"ca {doomed} --into o.duckdb", 1)
    printed = command(f"ca people.parquet {MODEL} --seed 2 --run r --into o.duckdb --replace")
    assert "held 'spe' of another fit" in printed
