"""Any other Ibis backend, here a real PostgreSQL: the needed columns are copied into DuckDB."""

import datetime
import decimal
import uuid

import ibis
import pytest
from ibis import _

import sfx_duck as sfx
from tests.engines.comparing import assert_same, assert_same_rows, shuffled, survey
from tests.engines.servers import postgres_server
from tests.engines.test_where import CONDITIONS, TYPED_ROWS, chosen_ids, ids_in_duckdb
from tests.support import table

pytestmark = pytest.mark.postgres

FORMULA = "hit ~ d * x + town + gappy"
OPTIONS = {"var": "d", "method": "logit", "draws": 30}


@pytest.fixture(scope="module")
def server():
    """The arguments to connect with, and the file that logs every statement."""
    with postgres_server() as (address, log):
        yield address, log


@pytest.fixture
def backend(server):
    address, _log = server
    connection = ibis.postgres.connect(**address)
    yield connection
    connection.disconnect()


@pytest.fixture
def people(backend):
    return backend.create_table("people", shuffled(survey()), overwrite=True)


def test_results_equal_those_on_duckdb(people):
    options = OPTIONS | {"row_id": "name", "weights": _.w, "subgroup": "z > 1", "cluster": "school"}
    on_postgres, expected = (sfx.fit(FORMULA, data, **options) for data in (people, survey()))
    assert "copied from the Ibis table on postgres" in on_postgres.notes[0]
    assert_same(on_postgres.spe(), expected.spe())
    assert_same(on_postgres.ca(variables=["g", "cost"]), expected.ca(variables=["g", "cost"]))
    assert_same(on_postgres.subpop(), expected.subpop())


def test_only_the_needed_columns_are_copied_and_only_once(server, people):
    _address, log = server
    start = log.stat().st_size
    fit = sfx.fit(FORMULA, people, weights="w", by="g", **OPTIONS)
    fit.spe()
    fit.ca()
    statements = log.read_bytes()[start:].decode().splitlines()
    (read,) = [statement for statement in statements if "people" in statement]
    named = {name for name in people.columns if f'"{name}"' in read}
    assert named == {"hit", "d", "x", "town", "gappy", "w", "g"}


def test_later_columns_join_the_right_rows_after_the_server_reorders_them(backend, people):
    fit = sfx.fit("hit ~ d * x", people, **OPTIONS)
    expected = sfx.fit("hit ~ d * x", people.to_pandas(), **OPTIONS)
    # An updated row moves to the end of the table.
    backend.con.execute("UPDATE people SET w = w WHERE id % 3 = 0")
    assert_same(fit.ca(variables=["z"]), expected.ca(variables=["z"]))
    assert_same_rows(table(fit.subpop(), "units"), table(expected.subpop(), "units"))
    assert_same(fit.spe(), expected.spe())


def test_a_changed_or_lost_table_is_reported(backend, people):
    fit = sfx.fit(FORMULA, people, **OPTIONS)
    backend.con.execute("UPDATE people SET x = 0 WHERE id = 5")
    with pytest.raises(sfx.DataError, match="changed since the fit"):
        fit.ca(variables=["z"])
    backend.drop_table("people")
    with pytest.raises(sfx.DataError, match=r'Cannot read the Ibis table on postgres.*"people"'):
        fit.ca(variables=["z"])
    assert len(table(fit.spe(), "spe"))


def test_postgresqls_own_types(backend, tmp_path):
    backend.con.execute(
        "CREATE TABLE typed AS SELECT k AS id, k % 2 = 0 AS d, md5(k::text)::uuid AS key, "
        "(k * 37 % 101 / 8.0)::numeric AS y, (k % 7 / 4.0)::numeric(6, 2) AS x, "
        "DATE '2020-01-01' + k AS day, jsonb_build_object('k', k) AS extra, ARRAY[k] AS list, "
        "inet '10.0.0.1' AS address, point(k, k) AS spot, k * interval '1 hour' AS span "
        "FROM generate_series(1, 200) AS k"
    )
    typed = backend.table("typed")
    rows = typed.select("id", "d", "day", key=_.key.cast(str), y=_.y.cast(float), x=_.x.cast(float))
    on_postgres, expected = (
        sfx.subpop("y ~ d * x + day", data, var="d", draws=20, cluster="key")
        for data in (typed, rows.to_pyarrow())
    )
    assert_same_rows(table(on_postgres, "subpop_stats"), table(expected, "subpop_stats"))
    first = on_postgres.tables["units"].filter(_.id == 1).to_pyarrow().to_pylist()[0]
    assert (first["x"], first["day"]) == (decimal.Decimal("0.25"), datetime.date(2020, 1, 2))
    assert uuid.UUID(first["key"]) and first["list"] == [1] and first["extra"] == '{"k": 1}'
    on_postgres.write("run")
    stored = sfx.load(backend, "run").tables["units"].filter(_.id == 1).to_pyarrow().to_pylist()
    assert stored == [first]
    on_postgres.write("run", into=tmp_path / "runs.duckdb")


def test_an_enum_is_compared_in_its_own_order(backend):
    backend.con.execute(
        "CREATE TYPE size AS ENUM ('small', 'medium', 'large'); CREATE TABLE sized AS SELECT "
        "k % 2 AS d, k % 7 AS y, (enum_range(NULL::size))[1 + k % 3] AS size "
        "FROM generate_series(1, 90) AS k"
    )
    result = sfx.spe("y ~ d", backend.table("sized"), var="d", draws=5, subgroup="size >= 'large'")
    assert table(result, "populations").rows[0] == 30


def test_where_keeps_its_meaning_on_the_server(backend):
    backend.create_table("chosen", TYPED_ROWS.assign(at=TYPED_ROWS.moment))
    backend.con.execute(
        "ALTER TABLE chosen ALTER account TYPE numeric, ALTER z TYPE numeric, "
        "ALTER at TYPE timestamptz; UPDATE chosen SET z = 'NaN' WHERE z IS NULL AND id % 2 = 0; "
        "UPDATE chosen SET x = 'NaN' WHERE x IS NULL"
    )
    remote = backend.table("chosen")
    rows = TYPED_ROWS.assign(at=TYPED_ROWS.moment.dt.tz_localize("UTC"))
    of_instants = ['"at" >= \'2024-03-01 12:00\' AND "at" < now()', 'month("at") = 2']
    for where in [*CONDITIONS, *of_instants, "account < 123456789012345678901234 AND x > 0"]:
        assert chosen_ids(remote, where) == ids_in_duckdb(where, rows), where


def test_where_needs_no_other_row_or_column(server, backend, people):
    address, log = server
    backend.con.execute(
        "ALTER TABLE people ALTER id TYPE numeric, ADD day date DEFAULT '2024-01-01'; "
        "CREATE ROLE analyst LOGIN; GRANT SELECT (id, hit, d, x, z, g, day) ON people TO analyst; "
        f"GRANT USAGE ON SCHEMA {backend.current_database} TO analyst"
    )
    analyst = ibis.postgres.connect(
        **address | {"user": "analyst"}, schema=backend.current_database
    )
    start = log.stat().st_size
    where = "g = 'a' AND day > DATE '2024-01-30' - 30"
    fit = sfx.fit("hit ~ d * x", analyst.table("people"), where=where, row_id="id", **OPTIONS)
    expected = sfx.fit("hit ~ d * x", survey().query("g == 'a'"), row_id="id", **OPTIONS)
    for name in ("subpop_stats", "units"):
        assert_same_rows(*(table(each.subpop(variables=["z"]), name) for each in (fit, expected)))
    statements = log.read_bytes()[start:].decode().splitlines()
    reads = [statement for statement in statements if 'FROM "people"' in statement]
    # The column stands bare, so that an index on it can serve.
    assert reads and all('"day" > MAKE_DATE(2023, 12, 31)' in read for read in reads), reads
    analyst.disconnect()
