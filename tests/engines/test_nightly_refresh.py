"""A run that is refreshed in a real PostgreSQL, while others use its tables."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import duckdb
import ibis
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.engines.comparing import eventually
from tests.engines.servers import postgres_server
from tests.support import people, table

pytestmark = [pytest.mark.postgres, pytest.mark.filterwarnings("ignore:Run 'r' held")]

PATIENCE = "sfx_duck.store.backend.postgres.database.SOURCE_COLUMN_PATIENCE"


@pytest.fixture(scope="module")
def server():
    with postgres_server() as address_and_log:
        yield address_and_log


@pytest.fixture
def url(server):
    address, _log = server
    return "postgresql://{user}@{host}:{port}/{database}".format(**address)


@pytest.fixture
def connect(url):
    """Gives a new connection. Afterwards the database is emptied."""
    import psycopg

    opened = []

    def new_connection():
        opened.append(psycopg.connect(url, autocommit=True))
        return opened[-1]

    yield new_connection
    for connection in opened:
        connection.close()
    with psycopg.connect(url) as connection:
        connection.execute("DROP SCHEMA IF EXISTS sfx CASCADE; DROP PUBLICATION IF EXISTS every")


def fit(data):
    return sfx.fit("y ~ d * x", data, var="d", draws=5, threads=1)


def rows(connection, sql):
    return connection.execute(sql).fetchall()


def test_grants_indexes_and_views_survive_changing_columns(url, connect):
    admin = connect()
    admin.execute("CREATE PUBLICATION every FOR ALL TABLES; CREATE ROLE dashboard")
    fit(people(100)).subpop().write("r", url)
    admin.execute(
        "GRANT SELECT ON sfx.units_r TO dashboard; CREATE INDEX by_g ON sfx.units_r (g); "
        "CREATE VIEW sfx.targets AS SELECT id, g FROM sfx.units_r"
    )
    nights = [people(110).assign(new=1), people(120).drop(columns="g"), people(130).assign(new="a")]
    for data in nights:
        fitted = fit(data)
        fitted.spe().write("r", url, replace=True)
        fitted.subpop().write("r", url, replace=True)
        assert rows(admin, "SELECT count(*) FROM sfx.targets") == [(len(data),)]
        units = sfx.load(url, "r").tables["units"]
        assert set(units.columns) == set(fitted.subpop().tables["units"].columns)
    assert rows(admin, "SELECT has_table_privilege('dashboard', 'sfx.units_r', 'select')")[0][0]
    assert rows(admin, "SELECT tablename FROM pg_indexes WHERE indexname = 'by_g'") == [
        ("units_r",)
    ]
    with pytest.raises(sfx.StoreError, match=r"'g' has changed its type.*a view uses"):
        fit(people(50).assign(g=1)).subpop().write("r", url, replace=True)
    assert rows(admin, "SELECT count(*) FROM sfx.targets") == [(130,)]


def test_an_open_reader_costs_only_the_new_column(url, connect, monkeypatch, capsys):
    monkeypatch.setattr(PATIENCE, 0.5)
    fit(people(100)).subpop().write("r", url)
    wider = fit(people(110).assign(new=1)).subpop()
    reader = connect()
    with reader.transaction():
        reader.execute("SELECT FROM sfx.units_r, sfx.latest_subpop_stats, sfx.run_info")
        with pytest.warns(UserWarning, match="'new' could not be added"):
            wider.write("r", url, replace=True)
        assert rows(reader, "SELECT count(*) FROM sfx.units_r") == [(110,)]
    assert "waiting for the readers" in capsys.readouterr().err
    wider.write("r", url, replace=True)
    assert rows(reader, "SELECT sum(new) FROM sfx.units_r") == [(110,)]


def test_the_source_is_read_before_the_lock_is_waited_for(url, connect, capsys):
    source = duckdb.connect()
    source.from_df(people(100)).create("people")
    result = fit(source.table("people")).subpop()
    holder = connect()
    holder.execute(f"SELECT pg_advisory_lock({int.from_bytes(b'sfx-duck')})")
    writer = threading.Thread(target=result.write, args=("r", url))
    writer.start()
    while writer.is_alive() and not rows(holder, "SELECT FROM pg_locks WHERE NOT granted"):
        time.sleep(0.02)
    source.execute("DROP TABLE people")
    holder.execute("SELECT pg_advisory_unlock_all()")
    writer.join()
    assert rows(holder, "SELECT count(*) FROM sfx.units_r") == [(100,)]
    assert "waiting for another write" in capsys.readouterr().err


def test_the_views_equal_duckdbs_also_after_an_upgrade(url, connect):
    data = people(600)
    data["y"] += 3 * data.d * data.x
    fitted = sfx.fit("y ~ d * (x + z)", data, var="d", draws=60, threads=1)
    duck, admin = duckdb.connect(), connect()
    for into in (url, duck):
        fitted.spe(us=[0.2]).write("old", into)
        fitted.ca().write("old", into)
    # As an earlier release left it.
    admin.execute(
        "ALTER TABLE sfx.ape DROP COLUMN se CASCADE; DROP TABLE sfx.targeting CASCADE; "
        "DROP VIEW sfx.clear_traits; CREATE VIEW sfx.mine AS SELECT * FROM sfx.latest_spe; "
        "ALTER TABLE sfx.spe REPLICA IDENTITY DEFAULT; CREATE PUBLICATION every FOR ALL TABLES"
    )
    for into in (url, duck):
        fitted.spe().write("OLD", into)
    for view in ("clear_traits", "latest_spe", "latest_ape", "latest_ca_moments"):
        sql = f"SELECT * FROM sfx.{view}"
        expected = rows(duck, sql)
        assert expected and sorted(rows(admin, sql), key=str) == sorted(expected, key=str)
    assert rows(admin, "SELECT DISTINCT run FROM sfx.mine") == [("OLD",)]


def test_long_and_reserved_names_come_back_and_too_wide_a_row_is_explained(url, connect):
    question = "Wie zufrieden sind Sie, alles in allem, gegenwärtig mit Ihrer Arbeit: "
    odd = {question + "Lohn": 1, question + "Zeit": 2, "xmin": 3, "xmin_": 4}
    result = fit(people(60).assign(**odd)).subpop()
    with pytest.warns(UserWarning, match="63 bytes"):
        result.write("r", url)
    result.write("r", url, replace=True)
    assert table(sfx.load(url, "r"), "units")[list(odd)].iloc[0].to_dict() == odd
    many_draws = sfx.spe("y ~ d", people(30), var="d", draws=1100, threads=1)
    with pytest.raises(sfx.StoreError, match=r"too wide.*fewer draws"):
        many_draws.write("wide", url, weights=True)


def test_scored_rows_are_refreshed_under_a_publication_and_a_reader(server, url, connect, capsys):
    _address, log = server
    admin, reader = connect(), connect()
    fit(people(100)).subpop().write("r", url)
    admin.execute(
        "CREATE PUBLICATION every FOR ALL TABLES; "
        "CREATE TABLE sfx.fresh AS SELECT k / 9.0 AS x FROM generate_series(1, 9) AS k"
    )
    start = log.stat().st_size
    score = ["score", url, "r", "--table", "sfx.fresh", "--replace"]
    as_table, as_view = [*score, "--create-table", "sfx.t"], [*score, "--create-view", "sfx.v"]
    assert main(as_table) == main(as_view) == 0
    with ThreadPoolExecutor(1) as pool, reader.transaction():
        reader.execute("SELECT FROM sfx.t, sfx.v")
        assert main(as_table) == 0
        refresh = pool.submit(main, as_view)
        assert eventually(lambda: "waiting for the readers" in capsys.readouterr().err)
        admin.execute("SET lock_timeout = '5s'")
        assert rows(admin, "SELECT count(*) FROM sfx.t, sfx.v") == [(81,)]
    assert refresh.result() == 0
    # psycopg's name for a prepared statement, which would collide behind a pooler.
    assert b"execute _pg3_" not in log.read_bytes()[start:]


def test_a_query_as_the_source_and_a_schema_in_the_url(url, connect, capsys):
    backend = ibis.connect(url)
    backend.create_table("people", people(100), overwrite=True)
    query = "SELECT * FROM people WHERE id % 2 = 0 OR g LIKE 'z%';"
    line = ["spe", f"{url}/public", "y ~ d", "--var", "d", "--draws", "5", "--run", "r"]
    assert main([*line, "--query", query]) == 0
    assert "names the schema 'public'" in capsys.readouterr().err
    assert main([*line, "--query", query, "--replace", "--schema", "sfx"]) == 0
    assert "names the schema" not in capsys.readouterr().err
    assert rows(connect(), "SELECT rows_used, source ~ 'id % 2' FROM sfx.run_info") == [(50, True)]

    assert backend.con.prepare_threshold is not None
    backend.con.execute("DEALLOCATE ALL")
    fit(people(50)).spe().write("r", backend, replace=True)
    assert rows(backend.con, "SELECT statement FROM pg_prepared_statements") == []
    backend.disconnect()
