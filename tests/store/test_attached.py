"""A run on the data of an attached DuckDB file is stored with it, or its place is named."""

import duckdb
import ibis
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.support import people

pytestmark = pytest.mark.filterwarnings("error:The run is stored")


@pytest.fixture
def shop(tmp_path):
    path = tmp_path / "my shop.duckdb"
    with duckdb.connect(path) as con:
        con.from_df(people(100)).create("people")
        con.execute("CREATE VIEW few AS FROM people WHERE id < 90")
    return path


def subpop(data):
    return sfx.subpop("y ~ d * x", data, var="d", draws=5, threads=1)


@pytest.mark.parametrize("door", ["join", pytest.param("ibis", marks=pytest.mark.slow)])
def test_the_run_goes_to_the_file_and_the_connection_finds_it(shop, door):
    with duckdb.connect() as con:
        con.execute(f"ATTACH '{shop}'; CREATE TABLE chosen AS FROM range(80) AS chosen(id)")
        if door == "ibis":
            data = ibis.duckdb.from_connection(con).table("few", database=("my shop", "main"))
        else:
            data = con.sql('FROM "my shop".few JOIN chosen USING (id)')
        subpop(data).write("r", weights=True)
        assert sfx.load(con, "r").tables["units"].count().execute() >= 80
    assert sfx.runs(shop).run.to_list() == ["r"]
    with duckdb.connect(shop) as con:
        assert con.sql("FROM sfx.latest_run").fetchall()


@pytest.mark.slow
def test_a_macro_stores_it_there_too(shop):
    call = "FROM sfx_ape('shop.few', 'y ~ d', var := 'd', draws := 5, run := 'r')"
    assert main(["sql", ":memory:", "-c", f"ATTACH '{shop}' AS shop; {call}"]) == 0
    assert sfx.runs(shop).run.to_list() == ["r"]


@pytest.mark.slow
@pytest.mark.parametrize(("current", "place"), [(None, "will be gone"), ("own.db", "own.db")])
def test_a_run_that_is_not_with_its_data_says_where_it_is(shop, current, place):
    with duckdb.connect(shop.with_name(current) if current else ":memory:") as con:
        con.execute(f"ATTACH '{shop}' AS shop (READ_ONLY)")
        result = subpop(con.sql("FROM shop.people"))
        with pytest.warns(UserWarning, match=f"{place}.*'shop'.*into"):
            result.write("r")
        result.write("named", con)
        assert sfx.runs(con).run.to_list() == ["named", "r"]
