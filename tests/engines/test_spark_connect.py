"""A client of a real Spark Connect server on loopback."""

import datetime

import ibis
import pytest

import sfx_duck as sfx
from tests.engines.comparing import assert_same, assert_same_rows, parquet_files, survey
from tests.engines.servers import connect_server
from tests.support import table

pytestmark = pytest.mark.spark
FORMULA = "y ~ d * (x + town)"
OPTIONS = {"var": "d", "draws": 12, "row_id": "id"}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with connect_server(tmp_path_factory.mktemp("connect")) as session:
        yield session


@pytest.fixture
def frame(client, tmp_path):
    return client.read.parquet(str(parquet_files(survey(), tmp_path, 3)))


def test_it_agrees_with_duckdb_and_reads_only_the_needed_columns(frame):
    from pyspark.sql.functions import expr

    # One column fails if it is read, and another has a type that Arrow lacks.
    frame = frame.withColumn("un.used", expr("CAST(raise_error('read') AS INT)"))
    frame = frame.withColumn("odd", expr("parse_json('1')"))
    actual = sfx.fit(FORMULA, frame, **OPTIONS)
    expected = sfx.fit(FORMULA, survey(), **OPTIONS)
    assert "copied from the Spark Connect frame" in " ".join(actual.spe().notes)
    assert_same(actual.spe(), expected.spe())
    assert_same(actual.ca(variables=["cost"]), expected.ca(variables=["cost"]))
    with pytest.raises(sfx.DataError, match=r"Cannot read the Spark Connect frame.*read"):
        actual.ca(variables=["un.used"])


def test_where_runs_on_the_server(frame):
    where = "town IN ('${x}', 'a\\b') AND id / 2 > 20.25 AND gappy > -1"
    actual, expected = (
        sfx.fit(FORMULA, data, where=where, **OPTIONS) for data in (frame, survey())
    )
    assert_same(actual.spe(), expected.spe())


def test_an_ibis_table_on_it(client, frame):
    from pyspark.sql.functions import lit

    frame.withColumn("seen", lit(datetime.datetime(2020, 1, 1))).createOrReplaceTempView("people")
    people = ibis.pyspark.connect(client).table("people")
    actual = sfx.spe(FORMULA, people.filter(people.x > -1), subgroup=people.z > 0, **OPTIONS)
    expected = sfx.spe(FORMULA, survey().query("x > -1"), subgroup="z > 0", **OPTIONS)
    assert list(table(actual, "spe").se) == pytest.approx(list(table(expected, "spe").se))


def test_runs_go_back_to_its_catalog(client, frame):
    sets = sfx.subpop(FORMULA, frame, **OPTIONS)
    sets.write("r")
    assert client.table("sfx.units_r").count() == 600
    for name in ("units", "subpop_stats"):
        assert_same_rows(table(sfx.load(client, "r"), name), table(sets, name))
    sfx.drop(client, "r")
    assert client.table("sfx.run_info").count() == 0


def test_a_stream_is_refused(client):
    with pytest.raises(sfx.DataError, match="no fixed rows"):
        sfx.fit("value ~ timestamp", client.readStream.format("rate").load(), var="value")
