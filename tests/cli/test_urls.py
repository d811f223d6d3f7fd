"""Sources and destinations that a command names by a URL or a folder."""

import duckdb
import ibis
import pytest

import sfx_duck as sfx
from sfx_duck.passwords import without_passwords
from tests.support import people, table

MODEL = "'y ~ d * x' --var d --draws 5 --run r"


def test_a_run_goes_back_to_its_sqlite_file_and_on_from_there(command):
    ibis.sqlite.connect("shop.sqlite").create_table("people", people())
    source = f"sqlite://shop.sqlite {MODEL} --table people"
    assert "in sqlite://shop.sqlite" in command(f"ca {source}")
    assert "already holds" in command(f"ca {source} --variables absent", 1)
    command(f"ca {source} --interest dist --grid 0.5")
    command("copy sqlite://shop.sqlite r --into results/")
    command("copy results r --into duckdb://data.duckdb")
    assert "ca, ca (dist)" in command("runs data.duckdb")
    expected = sfx.ca("y ~ d * x", people(), var="d", draws=5)
    assert table(sfx.load("data.duckdb", "r"), "ca_moments").equals(table(expected, "ca_moments"))
    assert len(command("show results r --interest dist")) < len(command("show results r"))
    assert "overwrite the input" in command("report sqlite://shop.sqlite r -o shop.sqlite", 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("runs sqlite://absent.sqlite", "no database"),
        ("drop absent/ r", "no folder"),
        ("runs sqlite://", "names no file"),
        ("runs sqlit://a.sqlite", "Did you mean 'sqlite'"),
        ("runs sqlite://people.parquet", "not a database"),
        (f"spe people.parquet {MODEL} --into s3://bucket/runs/", "must be a local path"),
        (f"spe people.parquet {MODEL} --into a/b/", "Create it first"),
        (f"spe people.parquet {MODEL} --into sqlite://a/b.sqlite", "Create it first"),
        (f"spe people.parquet {MODEL} --by absent --into new/", "absent"),
        (f"spe people.parquet {MODEL} --by absent --into sqlite://new.sqlite", "absent"),
    ],
)
def test_a_mistake_gets_a_message_and_makes_no_file(command, folder, line, message):
    before = sorted(folder.iterdir())
    assert message in command(line, 1)
    assert sorted(folder.iterdir()) == before


@pytest.mark.extended
def test_a_files_own_types_reach_its_units(command):
    with duckdb.connect("data.duckdb") as con:
        con.execute(
            "CREATE TABLE rich AS SELECT *, (1::HUGEINT << 126) + id AS huge, '101'::BIT AS bits, "
            "g::ENUM('c', 'b', 'a') AS level, md5(g)::UUID AS key, d = 1 AS flag FROM people"
        )
    command(f"subpop data.duckdb {MODEL} --table rich --write-weights --write-draws")
    with duckdb.connect("data.duckdb") as con:
        stored, expected = (
            con.sql(f"SELECT huge, bits, level, key, flag FROM {name} ORDER BY id")
            for name in ("sfx.units_r", "rich")
        )
        assert list(map(str, stored.types)) == list(map(str, expected.types))
        assert stored.fetchall() == expected.fetchall()


@pytest.mark.extended
def test_a_password_in_a_macros_query_is_not_stored(command):
    query = (
        "FROM people WHERE g NOT IN (''postgres://me:hunter2@db/x'', ''user=me password=hunter2'')"
    )
    command(f"""sql data.duckdb -c "FROM sfx_ape('{query}', 'y ~ d', var := 'd', run := 'r')" """)
    source = table(sfx.load("data.duckdb", "r"), "runs").source[0]
    assert source.startswith("FROM people") and "hunter2" not in source


def test_a_password_that_is_the_users_name_is_not_given_away():
    url = "postgres://postgres:postgres@db/shop"
    assert without_passwords(f"No run in {url}", url) == "No run in postgres://postgres@db/shop"
