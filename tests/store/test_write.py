"""What a write to DuckDB stores, what it replaces, and what it refuses to touch."""

import duckdb
import ibis
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.store import open_destination
from sfx_duck.store.write import drop_run
from tests.store.helpers import rows, snapshot
from tests.support import people, table


def analyses(con, run="first"):
    """The names of the analyses that a run holds."""
    records = rows(con, f"SELECT analysis FROM sfx.runs WHERE run = '{run}'")
    return sorted(analysis for (analysis,) in records)


def test_stored_tables_equal_the_results(con, results):
    analysis_of = {
        "spe": "spe",
        "ape": "spe",
        "ca_moments": "ca",
        "subpop_stats": "subpop",
        "coefficients": "ca",
    }
    for name, analysis in analysis_of.items():
        stored = con.sql(f"SELECT * EXCLUDE (run) FROM sfx.{name}").to_arrow_table()
        assert stored.to_pylist() == results[analysis].tables[name].to_pyarrow().to_pylist()
    units = con.sql("FROM sfx.units_first ORDER BY id").df()
    expected = table(results["subpop"], "units").sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(units, expected)
    assert rows(con, "FROM sfx.meta") == [(1,)]
    assert rows(con, "SELECT analysis, units_table, weights_table, score_macro FROM sfx.runs") == [
        ("spe", None, "weights_first", "score_first"),
        ("ca", None, "weights_first", "score_first"),
        ("subpop", "units_first", "weights_first", "score_first"),
    ]


def test_everything_has_a_comment(con):
    for catalog in ("tables", "views", "columns", "functions"):
        comments = rows(con, f"SELECT comment FROM duckdb_{catalog}() WHERE schema_name = 'sfx'")
        assert comments and all(comment for (comment,) in comments), catalog


def test_the_default_is_the_datas_own_connection():
    backend = ibis.duckdb.connect()
    result = sfx.subpop("y ~ d * x", backend.create_table("p", people()), var="d", draws=10)
    result.write("home")
    counts = "SELECT count(*), sum(sfx_most::INT) FROM sfx.units_home"
    assert rows(backend.con, counts) == [(600, 60)]
    result.write("backend", into=backend)
    assert analyses(backend.con, "backend") == ["subpop"]


@pytest.mark.parametrize(
    ("into", "message"),
    [
        (None, "into="),
        (":memory:", "names no file"),
        (3, "not int"),
        ("absent/runs.duckdb", "folder"),
        ("data.csv", "no DuckDB database"),
        ("notes.txt", "no DuckDB database"),
    ],
)
def test_a_bad_destination_is_refused(results, tmp_path, monkeypatch, into, message):
    monkeypatch.chdir(tmp_path)
    files = {tmp_path / name: "a,b\n1,2\n" for name in ("data.csv", "notes.txt")}
    for file, content in files.items():
        file.write_text(content)
    with pytest.raises(sfx.StoreError, match=message):
        results["spe"].write("r", into=into)
    assert {file: file.read_text() for file in tmp_path.iterdir()} == files


@pytest.mark.parametrize("run", ["", " ", None, 7, "a\nb", "a\0", "\ud800", "x" * 201])
def test_a_bad_run_name_is_refused(results, tmp_path, run):
    with pytest.raises(sfx.OptionError, match="one line of text"):
        results["spe"].write(run, into=tmp_path / "new.duckdb")
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_without_replace(con, fit, results):
    changed = people().assign(y=lambda frame: frame.y + frame.x)
    options = {"var": "d", "weights": "w", "draws": 20}
    before = snapshot(con)
    with pytest.raises(sfx.StoreError, match=r"already holds ca \(interest='moment'\).*replace"):
        fit.ca(u=0.3).write("first", con)
    assert snapshot(con) == before
    results["spe"].write("second", con)
    with pytest.raises(sfx.StoreError, match="another fit: its seed is 1, not 2"):
        sfx.ca("y ~ d * (x + g) + z", people(), seed=2, **options).write("second", con)
    with pytest.raises(sfx.StoreError, match="another fit: its coefficients"):
        sfx.ca("y ~ d * (x + g) + z", changed, **options).write("second", con)
    sfx.ca("y~d*(x+g)+z", people(), threads=1, **options).write("second", con)
    assert analyses(con, "second") == ["ca", "spe"]


def test_replace_within_a_fit_keeps_its_other_analyses(con, fit):
    before = snapshot(con)
    fit.spe(us=[0.5]).write("first", con, replace=True)
    after = snapshot(con)
    changed = {name for name in before | after if before.get(name) != after.get(name)}
    assert changed == {"spe", "runs", "charts", "draws"}
    assert rows(con, "SELECT u FROM sfx.spe") == [(0.5,)]
    assert rows(con, "SELECT DISTINCT analysis FROM sfx.draws ORDER BY 1") == [("ca",), (None,)]


def test_replace_by_another_fit_takes_the_whole_run_and_says_so(con, other_fit):
    with pytest.warns(UserWarning, match="'ca', 'subpop' of another fit"):
        other_fit.spe().write("first", con, replace=True)
    assert rows(con, "SELECT units_table, weights_table FROM sfx.runs") == [(None, None)]
    emptied = ("ca_moments", "draws", "units_first", "weights_first", "multipliers_first")
    for name, count in (dict.fromkeys(emptied, 0) | {"coefficients": 4}).items():
        assert rows(con, f"SELECT count(*) FROM sfx.{name}") == [(count,)]


def test_a_run_can_replace_the_units_that_it_was_fitted_on(con):
    result = sfx.subpop("y ~ d * x", con.table("sfx.units_first"), var="d", draws=10)
    with pytest.warns(UserWarning):
        result.write("first", replace=True)
    assert rows(con, "SELECT count(*), sum(sfx_most::INT) FROM sfx.units_first") == [(600, 60)]


def test_drop_removes_one_run_only(con, results):
    before = snapshot(con)
    results["subpop"].write("second", con, weights=True, draws=True)
    with open_destination(con, "drop") as database:
        drop_run(database, "second")
    assert snapshot(con) == before


@pytest.mark.parametrize("theirs", ["TABLE sfx.spe", "VIEW sfx.RUNS", "TABLE sfx.meta"])
def test_a_users_table_with_our_name_is_refused(results, theirs):
    con = duckdb.connect()
    con.execute(f"CREATE SCHEMA sfx; CREATE {theirs} AS SELECT 'r' AS run, 1 AS format_version")
    before = snapshot(con)
    with pytest.raises(sfx.StoreError, match=r"did not make.*into"):
        results["spe"].write("r", con, replace=True)
    assert snapshot(con) == before


def test_a_users_objects_are_worked_around(con, results):
    con.execute("""
        CREATE TABLE sfx.units_r AS SELECT 1; CREATE TABLE sfx.multipliers_r AS SELECT 2;
        CREATE OR REPLACE VIEW sfx.compare_spe AS SELECT 3; CREATE MACRO sfx.score_r() AS 4;
        CREATE OR REPLACE TABLE sfx.units_first AS SELECT 5;
        CREATE OR REPLACE MACRO sfx.score_first() AS TABLE SELECT 6;
    """)
    theirs = ["units_r", "multipliers_r", "compare_spe", "score_r", "units_first", "score_first"]
    before = snapshot(con)
    results["subpop"].write("r", con, weights=True)
    names = "SELECT units_table, weights_table, score_macro FROM sfx.runs WHERE run = 'r'"
    assert rows(con, names) == [("units_r_2", "weights_r_2", "score_r_2")]
    with open_destination(con, "drop") as database:
        drop_run(database, "r")
        drop_run(database, "first")
    after = snapshot(con)
    assert [after[name] for name in theirs] == [before[name] for name in theirs]


def test_a_newer_format_is_refused(con, results):
    con.execute("UPDATE sfx.meta SET format_version = 2")
    for attempt in (lambda: results["spe"].write("r", con), lambda: sfx.load(con, "first")):
        with pytest.raises(sfx.StoreError, match=r"format version 2.*Upgrade"):
            attempt()


def test_columns_of_other_releases_do_no_harm(con, results):
    con.execute("ALTER TABLE sfx.ape DROP se; ALTER TABLE sfx.ape ADD newer INTEGER")
    assert table(sfx.load(con, "first"), "ape").se.isna().all()
    results["spe"].write("r", con)
    se = table(results["spe"], "ape").se[0]
    assert rows(con, "SELECT run, se, newer FROM sfx.ape") == [
        ("first", None, None),
        ("r", se, None),
    ]
    assert rows(con, "SELECT se FROM sfx.latest_ape") == [(se,)]


def test_a_read_only_file_offers_into(path, results):
    with duckdb.connect(path, read_only=True) as con:
        for into in (con, path):
            with pytest.raises(sfx.StoreError, match=r"read-only.*into"):
                results["spe"].write("r", into)


def test_types_survive_the_copy_between_databases(con):
    source = duckdb.connect()
    source.register("p", people())
    rich = source.sql(
        "SELECT *, g::ENUM('c', 'b', 'a') AS e, md5(g)::UUID AS k, [id] AS l, "
        "DATE '2020-01-01' + id::INT AS day, x::DECIMAL(9, 3) AS m FROM p"
    )
    sfx.subpop("y ~ d * x", rich, var="d", draws=10).write("rich", con)
    stored = con.sql("SELECT e, k, l, day, m FROM sfx.units_rich ORDER BY id")
    assert list(map(str, stored.types)) == list(map(str, rich.types[-5:]))
    assert stored.fetchall() == rich.select("e, k, l, day, m").fetchall()
