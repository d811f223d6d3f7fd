"""A table that is copied from SQLite or PostgreSQL: it may change, and its keys stay exact."""

import decimal

import duckdb
import ibis
import numpy as np
import pyarrow as pa
import pytest
from ibis import _

import sfx_duck as sfx
from tests.engines.comparing import assert_same, assert_same_rows
from tests.engines.servers import postgres_server
from tests.support import people, table

LONG = 202_400_000_000_000_000  # doubles near it are 32 apart
ROWS = people(200)[["id", "d", "x", "z", "y"]]
ON_POSTGRES = pytest.param("postgres", marks=pytest.mark.postgres)
only_postgres = pytest.mark.parametrize("backend", [ON_POSTGRES], indirect=True)


@pytest.fixture(scope="module")
def address():
    with postgres_server() as (address, _log):
        yield address


@pytest.fixture(params=["sqlite", ON_POSTGRES])
def backend(request):
    if request.param == "sqlite":
        connection = ibis.sqlite.connect()
    else:
        connection = ibis.postgres.connect(**request.getfixturevalue("address"))
        connection.con.execute("DROP SCHEMA IF EXISTS sfx, public CASCADE; CREATE SCHEMA public")
    connection.create_table("people", ROWS)
    yield connection
    connection.disconnect()


def fitted(data, formula="y ~ d * x", **options):
    return sfx.fit(formula, data, var="d", draws=5, threads=1, **options)


def add_column(backend, name, sql_type, value):
    backend.con.execute(f"ALTER TABLE people ADD {name} {sql_type}")
    backend.con.execute(f"UPDATE people SET {name} = {value}")
    return backend.table("people")


def units_of(result):
    return result.tables["units"].to_pyarrow()


@pytest.mark.parametrize("row_id", [None, "id"])
def test_a_new_row_stops_no_analysis_and_no_write(backend, row_id):
    fit, expected = (fitted(data, row_id=row_id) for data in (backend.table("people"), ROWS))
    backend.con.execute("INSERT INTO people VALUES (5000, 1, 0.5, 0.5, 0.5)")
    assert_same(fit.ca(variables=["z"]), expected.ca(variables=["z"]))
    backend.con.execute("INSERT INTO people VALUES (5001, 0, 0.5, 0.5, 0.5)")
    fit.subpop().write("r", weights=True)
    assert_same_rows(table(sfx.load(backend, "r"), "units"), table(expected.subpop(), "units"))


def test_rows_that_are_changed_or_gone_keep_their_fitted_values(backend):
    fit, expected = fitted(backend.table("people")), table(fitted(ROWS).subpop(), "units")
    backend.con.execute("UPDATE people SET x = 0 WHERE id = 5")
    backend.con.execute("DELETE FROM people WHERE id = 6")
    units = table(fit.subpop(), "units").sort_values("x")
    expected = expected.sort_values("x")
    np.testing.assert_allclose(units[["x", "sfx_effect"]], expected[["x", "sfx_effect"]])
    np.testing.assert_allclose(units.z, expected.z.mask(expected.id.isin([5, 6])))
    with pytest.raises(sfx.DataError, match=r"changed since the fit.*'z'.*row_id"):
        fit.ca(variables=["z"])


def test_one_copy_is_kept_and_earlier_tables_outlive_theirs(backend):
    fit = fitted(backend.table("people"), row_id="id", subgroup="d = d")
    lazy_weights = fit.weight_columns()
    fit.ca(variables=["z"])
    copies = "FROM duckdb_columns() JOIN duckdb_tables() USING (table_oid) WHERE column_name = 'y'"
    assert len(fit._fitted.engine.fetch(copies).to_pylist()) == 1
    assert lazy_weights.count().execute() == len(ROWS)


@pytest.mark.parametrize("sql_type", ["int8", "numeric", "numeric(20, 0)"])
def test_long_ids_beside_a_null_stay_apart_in_every_role(backend, sql_type):
    add_column(backend, "serial", sql_type, f"{LONG} + id")
    add_column(backend, "branch", sql_type, f"CASE WHEN id <> 7 THEN {LONG} + id % 4 END")
    source = add_column(
        backend, "account", sql_type, f"CASE WHEN id <> 7 THEN {LONG} + id % 40 END"
    )
    rows = ROWS[ROWS.id != 7]
    rows = rows.assign(
        serial=LONG + rows.id, branch=LONG + rows.id % 4, account=LONG + rows.id % 40
    )
    for formula, options in {
        "y ~ d * x | account": {"strata": "branch", "cluster": "account"},
        "y ~ d * x + C(branch)": {"by": "branch"},
    }.items():
        actual, expected = (
            fitted(data, formula, row_id="serial", **options) for data in (source, rows)
        )
        for name in ("coefficients", "spe"):
            assert_same_rows(table(actual.spe(), name), table(expected.spe(), name))
    units = units_of(fitted(source).subpop()).sort_by("id")
    assert units["account"].to_pylist() == [None if k == 7 else LONG + k % 40 for k in ROWS.id]


@only_postgres
@pytest.mark.parametrize(
    ("value", "first"),
    [
        ("id / 4.0", 0.25),
        ("1e30 + id", 10**30 + 1),
        ("1e50 + id", str(10**50 + 1)),
        (f"{LONG} + id / 4.0", LONG + decimal.Decimal("0.25")),
        (f"CASE WHEN id = 7 THEN 'NaN' ELSE {LONG}.0 + id END", LONG + 1),
    ],
)
def test_a_numeric_gets_a_type_that_holds_its_values(backend, value, first):
    result = fitted(add_column(backend, "account", "numeric", value), cluster="account").subpop()
    runs = table(result, "runs")
    assert runs.resampling_units[0] == runs.rows_used[0]
    result.write("r")
    stored = backend.con.execute("SELECT account FROM sfx.units_r WHERE id = 1").fetchall()
    assert stored == [(first,)]


def test_long_ids_in_arrows_widest_decimal_stay_apart():
    accounts = pa.array([LONG + int(k) for k in ROWS.id], pa.decimal256(50, 0))
    result = fitted(pa.table(ROWS).append_column("account", accounts), cluster="account").spe()
    assert table(result, "runs").resampling_units[0] == len(ROWS)


@only_postgres
def test_odd_columns_that_the_model_does_not_use_stop_nothing(backend):
    add_column(backend, "price", "money", "id")
    add_column(backend, "ends", "date", "CASE WHEN id = 3 THEN date 'infinity' END")
    add_column(backend, '"X"', "int", "-id")
    source = add_column(
        backend, "score", "numeric(9, 2)", "CASE WHEN id = 3 THEN numeric 'NaN' END"
    )
    (row,) = units_of(fitted(source).subpop()).filter(pa.compute.field("id") == 3).to_pylist()
    assert (row["price"], row["ends"], row["X_1"], row["score"]) == (3, "infinity", -3, None)
    with pytest.raises(sfx.DataError, match=r"Cannot read.*infinity"):
        fitted(source, "y ~ d * x + ends")


@pytest.mark.parametrize("backend", ["sqlite"], indirect=True)
def test_text_in_a_column_of_integers_stays_text(backend):
    source = add_column(backend, "age", "integer", "CASE WHEN id = 3 THEN 'n/a' ELSE 40 END")
    assert set(units_of(fitted(source).subpop())["age"].to_pylist()) == {"40", "n/a"}


@only_postgres
@pytest.mark.parametrize("row_id", [None, "id"])
def test_a_role_needs_no_right_to_other_columns(backend, row_id):
    source = add_column(backend, "salary", "numeric", "id").filter(_.id > 0)
    role = f"analyst_{row_id}"
    backend.con.execute(
        f"CREATE ROLE {role}; GRANT USAGE ON SCHEMA public TO {role}; "
        f"GRANT SELECT (id, d, x, y) ON people TO {role}; SET ROLE {role}"
    )
    result = fitted(source, row_id=row_id).subpop()
    assert {"z", "salary"}.isdisjoint(units_of(result).column_names)
    assert result.chart("x", "id") is not None


def test_a_lost_table_is_not_blamed_on_its_columns(backend):
    fit = fitted(backend.table("people"))
    backend.drop_table("people")
    with pytest.raises(sfx.DataError, match=r"Cannot read the Ibis table.*people"):
        fit.subpop()


def recorded_source(data):
    return table(fitted(data).spe(), "runs").source[0]


def test_a_run_does_not_record_the_random_name_of_a_frame():
    assert recorded_source(ibis.memtable(ROWS)) == "Ibis table on duckdb"
    relation = duckdb.connect().from_df(ROWS).filter("id > 3")
    assert recorded_source(relation) == "DuckDB relation: rows where id > 3"


def test_a_run_names_an_ibis_table_and_its_filter(backend):
    source = backend.table("people").filter(_.x > -1).mutate(v=_.z * 2).filter(_.id != 3)
    expected = f"Ibis table on {backend.name}: people where x > -1 AND id <> 3"
    assert recorded_source(source) == expected


@pytest.mark.parametrize(
    ("query", "details"),
    [
        ("FROM people", "people"),
        (
            "WITH a AS (FROM people WHERE id > 3 OR d = 1) FROM a WHERE x < 9",
            "people where x < 9 AND (id > 3 OR d = 1)",
        ),
        ("FROM people WHERE g <> 'postgres://me:hunter2@db/x'", "people where g <> '***'"),
        ("FROM people WHERE g <> 'user=me pass=hunter2'", "people where g <> '***'"),
        ("FROM people WHERE password <> 'hunter2'", "people where password <> '***'"),
        ("FROM people, repeat('hunter2', 1)", "people, repeat(...)"),
    ],
)
def test_a_run_names_a_relations_table_and_filter_but_no_password(query, details):
    connection = duckdb.connect()
    connection.from_df(ROWS.assign(g="a", password="b")).create("people")
    assert recorded_source(connection.sql(query)) == f"DuckDB relation: {details}"


def test_a_row_id_finds_an_updated_row_and_a_warning_counts_the_deleted(backend):
    fit = fitted(backend.table("people"), row_id="id")
    backend.con.execute("UPDATE people SET x = 0 WHERE id < 50")
    backend.con.execute("DELETE FROM people WHERE id = 6")
    actual = fit.ca(variables=["x", "z"])
    rows = ROWS.assign(z=ROWS.z.mask(ROWS.id == 6))
    expected = fitted(rows, row_id="id").ca(variables=["x", "z"])
    assert_same_rows(table(actual, "ca_moments"), table(expected, "ca_moments"))
    assert "missing in 1 fitted row that had been deleted" in " ".join(actual.notes)


def test_a_warning_says_when_a_new_row_cannot_be_told_from_a_fitted_one(backend):
    fit = fitted(backend.table("people"))
    backend.con.execute("INSERT INTO people SELECT 5000, d, x, z, y FROM people WHERE id = 5")
    result = fit.subpop()
    assert sorted(table(result, "units").id) == sorted(ROWS.id)
    assert "In 1 fitted row, those values may belong to a new row" in " ".join(result.notes)


@only_postgres
def test_notes_name_the_columns_that_became_text_or_were_left_out(backend):
    source = add_column(backend, "ends", "date", "'infinity'").mutate(ratio=1 / _.d)
    notes = " ".join(fitted(source).subpop().notes)
    assert "'ends' is text in tables of rows" in notes
    assert "'ratio' is left out of tables of rows: division by zero" in notes


@pytest.mark.parametrize("backend", ["sqlite"], indirect=True)
def test_with_a_row_id_only_a_chart_that_draws_a_column_reads_it(backend):
    statements = []
    backend.con.set_trace_callback(statements.append)
    result = fitted(backend.table("people"), row_id="id").subpop()
    result.write("r")
    assert not [sql for sql in statements if '"t0"."z"' in sql]
    result.chart("x", "z")
    assert [sql for sql in statements if '"t0"."z"' in sql]
