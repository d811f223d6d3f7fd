"""The SQL macros give what Python gives, and fail cleanly."""

import inspect
import os
import signal
import sys
import threading
import traceback

import duckdb
import ibis
import pytest

import sfx_duck as sfx
from tests.store.helpers import held_by_another_process, rows, snapshot
from tests.support import people

MODEL = "'y ~ d * x', var := 'd', draws := 10"
ESTIMATE = {"estimate": "float64"}  # under DuckDB 2, Ibis 12 cannot find a query's columns


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        connection.from_df(people()).create("p")
        sfx.register(connection)
        yield connection


def assert_same_table(con, sql, result, name):
    from_sql = con.sql(sql).to_arrow_table()
    expected = result.tables[name].to_pyarrow()
    assert from_sql.column_names == expected.column_names
    assert len(from_sql) and from_sql.to_pylist() == expected.to_pylist()


def test_each_macro_returns_what_python_does(con):
    fit = sfx.fit("y ~ d * x", people(), var="d", draws=10, by="g")
    for macro, options, result, name in [
        ("spe", "us := [0.25, 0.5]", fit.spe(us=[0.25, 0.5]), "spe"),
        ("ape", "seed := NULL", fit.spe(), "ape"),
        ("contrast", "a := 'b', b := 'c'", fit.contrast("b", "c"), "spe_contrast"),
        ("ca", "variables := {big: 'z > 2'}", fit.ca(variables={"big": "z > 2"}), "ca_moments"),
        ("ca", "interest := 'dist'", fit.ca(interest="dist"), "ca_dist"),
        ("ca", "interest := 'dist', grid := NULL", fit.ca(interest="dist", grid=None), "ca_dist"),
        (
            "subpop",
            "u := 0.2, variables := ['z']",
            fit.subpop(u=0.2, variables="z"),
            "subpop_stats",
        ),
    ]:
        assert_same_table(
            con, f"FROM sfx_{macro}('p', {MODEL}, by := ['g'], {options})", result, name
        )
    assert list(snapshot(con).keys() & {"runs", "spe"}) == []


def test_lists_structs_maps_and_keywords(con):
    sql = """FROM sfx_ape(
        'FROM p WHERE id >= 50', 'visits ~ t * x', var := {t: 'd = 0'}, method := 'poisson',
        subgroup := MAP {'it''s "a"': 'g = ''a''', 'rest': 'g <> ''a'''}, "offset" := 'ln(z)',
        weights := 'w', strata := 'g', alpha := 0.05, bias_correct := false, draws := 10
    )"""
    expected = sfx.spe(
        "visits ~ t * x",
        people()[50:],
        var={"t": "d = 0"},
        method="poisson",
        subgroup={'it\'s "a"': "g = 'a'", "rest": "g <> 'a'"},
        offset="ln(z)",
        weights="w",
        strata="g",
        alpha=0.05,
        bias_correct=False,
        draws=10,
    )
    assert_same_table(con, sql, expected, "ape")


@pytest.mark.parametrize("macro", ["spe", "ape", "ca", "subpop", "contrast"])
def test_every_python_option_is_a_parameter(con, macro):
    analysis = getattr(sfx.Fit, macro.replace("ape", "spe"))
    wanted = {*inspect.signature(sfx.fit).parameters, *inspect.signature(analysis).parameters}
    definitions = rows(
        con, f"SELECT parameters FROM duckdb_functions() WHERE function_name = 'sfx_{macro}'"
    )
    assert wanted - {"self"} | {"run", "into", "replace"} <= set(definitions[0][0])


@pytest.mark.parametrize("threads", [1, 4])
def test_one_analysis_per_statement(con, threads):
    # A second analysis would find the run there already, and fail.
    call = f"('p', {MODEL}, run := 'r', write_draws := true)"
    con.execute(f"""
        SET threads = {threads};
        CREATE TABLE joined AS
        SELECT id, curve.u, curve.estimate - mean.estimate AS gap
        FROM p, sfx_spe{call} AS curve JOIN sfx_ape{call} AS mean USING (population)
    """)
    assert rows(con, "SELECT count(*) FROM joined") == [(600 * 9,)]
    assert rows(con, "SELECT run, source FROM sfx.runs") == [("r", "p")]
    assert rows(con, "SELECT max(draw) FROM sfx.draws") == [(10,)]
    with pytest.raises(duckdb.Error, match="already holds spe"):
        rows(con, f"FROM sfx_spe{call}")
    con.execute("UPDATE p SET y = 2 * y")
    ((before,),) = rows(con, "SELECT estimate FROM sfx.ape")
    rows(con, f"FROM sfx_ape('p', {MODEL}, run := 'r', replace := true)")
    assert rows(con, "SELECT estimate FROM sfx.ape") == [(pytest.approx(2 * before),)]


@pytest.mark.parametrize(
    ("before", "data"),
    [
        ("CREATE TEMP TABLE t AS FROM p;", "t"),
        ("CREATE TEMP TABLE p AS FROM p LIMIT 300;", "p"),
        ("WITH t AS (FROM p)", "t"),
        ("BEGIN; CREATE TABLE t AS FROM p;", "t"),
        ("BEGIN; INSERT INTO p FROM p LIMIT 1;", "p"),
        ("BEGIN; UPDATE p SET y = 0 WHERE id = 7;", "p"),
        ("CREATE VIEW v AS FROM p; BEGIN; DELETE FROM p WHERE id = 7;", "v"),
    ],
)
def test_what_the_analysis_cannot_see_is_said(con, before, data):
    with pytest.raises(duckdb.Error, match=r"temporary table.*uncommitted rows.*COMMIT"):
        rows(con, f"{before} FROM sfx_spe('{data}', {MODEL})")


@pytest.mark.extended
def test_names_resolve_as_for_the_caller(con, tmp_path):
    expected = rows(con, f"FROM sfx_ape('p', {MODEL})")
    con.execute(f"""
        COPY p TO '{tmp_path}/p.parquet';
        CREATE VIEW sampled AS FROM p WHERE random() < 0.9;
        ATTACH ':memory:' AS other; CREATE TABLE other."it's.here" AS FROM p; USE other;
        BEGIN; CREATE TABLE unrelated (a INT)
    """)
    for data in ["\"it''s.here\"", "memory.main.p", f"{tmp_path}/p.parquet"]:
        assert rows(con, f"FROM sfx_ape('{data}', {MODEL})") == expected
    assert rows(con, f"FROM sfx_ape('memory.sampled', {MODEL})") != expected
    con.execute("COMMIT")
    rows(con, f"FROM sfx_ape('memory.p', {MODEL}, run := 'r')")
    assert rows(con, "SELECT * EXCLUDE (run) FROM other.sfx.ape") == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("'y ~ d'", "needs var"),
        ("'y ~ dd', var := 'd', run := 'r'", "Did you mean 'd'"),
        (f"{MODEL}, alpha := 3", "alpha must lie"),
        (f"{MODEL}, subgroup := 'true); DROP TABLE p; --'", "subgroup"),
        (f"{MODEL}, replace := true", "replace needs run"),
        (f"{MODEL}, run := 'r', replace := 'no'", "True or False"),
        ("NULL, var := 'd'", "formula must be text"),
    ],
)
def test_bad_input_gets_one_clear_message(con, arguments, message):
    before = snapshot(con)
    with pytest.raises(duckdb.InvalidInputException, match=message) as caught:
        rows(con, f"FROM sfx_spe('p', {arguments})")
    assert ".py" not in str(caught.value)
    assert snapshot(con) == before


@pytest.mark.extended
def test_a_read_only_database(tmp_path):
    path, results = tmp_path / "data.duckdb", tmp_path / "results.duckdb"
    with duckdb.connect(path) as con:
        con.from_df(people()).create("p")
        sfx.register(con)
    with duckdb.connect(path, read_only=True) as con:
        assert list(snapshot(con)) == ["p"]
        sfx.register(con)
        # The column does not exist, so these errors come before the analysis.
        doomed = "'p', 'y ~ absent', var := 'absent', run := 'r'"
        with pytest.raises(duckdb.Error, match=r"read-only.*into"):
            rows(con, f"FROM sfx_spe({doomed})")
        with held_by_another_process(results), pytest.raises(duckdb.Error, match="locked"):
            rows(con, f"""FROM sfx_spe({doomed}, "into" := '{results}')""")
        rows(con, f"""FROM sfx_subpop('p', {MODEL}, run := 'r', "into" := '{results}')""")
    assert sfx.load(results, "r").tables["units"].sfx_most.sum().execute() == 60


def test_files_stay_closed_where_the_database_forbids_them(con, tmp_path):
    people().to_csv(tmp_path / "p.csv")
    con.execute("SET enable_external_access = false; SET lock_configuration = true")
    assert len(rows(con, f"FROM sfx_spe('p', {MODEL}, run := 'r')")) == 9
    into = f"""'p', {MODEL}, run := 'r', "into" := '{tmp_path}/r.duckdb'"""
    for arguments in (f"'{tmp_path}/p.csv', {MODEL}", into):
        with pytest.raises(duckdb.Error, match="enable_external_access"):
            rows(con, f"FROM sfx_spe({arguments})")


def test_registering_again_and_through_ibis(con):
    expected = rows(con, f"FROM sfx_ape('p', {MODEL})")
    sfx.register(con)
    with con.cursor() as other:
        backend = ibis.duckdb.from_connection(other)
        sfx.register(backend)
        assert backend.raw_sql(f"FROM sfx_ape('p', {MODEL})").fetchall() == expected
        mean = backend.sql(f"SELECT estimate FROM sfx_ape('p', {MODEL})", schema=ESTIMATE).execute()
        assert list(mean.estimate) == [expected[0][1]]
    assert rows(con, f"FROM sfx_ape('p', {MODEL})") == expected
    with pytest.raises(sfx.OptionError, match="not str"):
        sfx.register("data.duckdb")


def test_an_open_registration_does_not_outlive_its_connection(tmp_path):
    con = duckdb.connect(tmp_path / "data.duckdb")
    con.from_df(people()).create("p")
    sfx.register(con)
    rows(con, f"FROM sfx_ape('p', {MODEL}, run := 'r')")
    con.close()
    with held_by_another_process(tmp_path / "data.duckdb"):
        pass


def any_thread_is_in(function_name):
    for innermost in sys._current_frames().values():
        for frame, _ in traceback.walk_stack(innermost):
            if frame.f_code.co_name == function_name:
                return True
    return False


def test_ctrl_c_stops_the_analysis_and_writes_nothing(con):
    before = snapshot(con)
    done = threading.Event()

    def press_when_fitting():
        while not done.wait(0.002):
            if any_thread_is_in("fit_data"):
                return os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=press_when_fitting).start()
    slow = "'hit ~ d * x', var := 'd', method := 'probit', draws := 20000, run := 'r'"
    try:
        with pytest.raises((KeyboardInterrupt, RuntimeError, duckdb.Error)):
            rows(con, f"FROM sfx_spe('p', {slow})")
    finally:
        done.set()
    assert snapshot(con) == before
    assert len(rows(con, f"FROM sfx_spe('p', {MODEL})")) == 9
