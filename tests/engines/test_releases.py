"""What must not depend on DuckDB's release. CI runs this on the oldest and on the newest."""

import duckdb
import pytest

import sfx_duck as sfx
from tests.engines.comparing import count_copies
from tests.inputs.outcomes import assert_same
from tests.support import numbers, people, table

# Some releases plan a long IN list as a join, and others as a filter.
IN_LISTS = "id % 10 IN (0, 1, 2, 4, 5, 7, 9) AND g IN ('a', 'b', 'c', 'd', 'e', 'f', 'g')"
# Of whole numbers, so that every release makes the same rows.
ROWS = """
SELECT i AS id, (i * 7) % 5 // 3 AS d, (i * i * 31) % 101 AS x, i % 6 AS stratum, i % 48 AS psu,
       d * x + (i * i * i * 17) % 211 AS y
FROM range(3000) AS r(i)
"""


@pytest.fixture
def con(tmp_path):
    with duckdb.connect() as connection:
        people().to_parquet(tmp_path / "p.parquet")
        connection.read_parquet(str(tmp_path / "p.parquet")).create_view("file")
        connection.execute("CREATE TABLE t AS FROM file; CREATE MACRO jitter() AS random()")
        yield connection


def fitted(data, **options):
    return sfx.fit("y ~ d * x", data, var="d", draws=10, **options)


@pytest.mark.parametrize(
    ("options", "se_on_duckdb_1_5"),
    [
        ({}, 1.457084874),
        ({"bootstrap": "weighted", "refit": "linear"}, 2.235918204),
        ({"strata": "stratum", "cluster": "psu"}, 2.364608541),
    ],
)
def test_a_seed_gives_the_same_draws(con, options, se_on_duckdb_1_5):
    (se,) = table(fitted(con.sql(ROWS), **options).spe(), "ape").se
    assert se == pytest.approx(se_on_duckdb_1_5, rel=1e-6)


@pytest.mark.parametrize("name", ["t", "file"])
def test_a_filter_keeps_the_rows_in_their_order_and_in_place(con, name):
    rows = con.sql(
        f"SELECT y, d, x + 1 AS x, year(DATE '2020-01-01' + 1) FROM {name} WHERE {IN_LISTS}"
    )
    fit = fitted(rows)
    assert count_copies(con) == 0
    assert_same(numbers(fit.spe(), "spe"), numbers(fitted(rows.df()).spe(), "spe"))


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT y, d, x + jitter() AS x FROM file",
        "SELECT y, d, x + microsecond(now()) AS x FROM file",
        "FROM file USING SAMPLE 80% (bernoulli)",
    ],
)
def test_a_file_read_with_chance_in_it_is_frozen(con, sql):
    fit = fitted(con.sql(sql))
    assert count_copies(con) == 1 and len(table(fit.subpop(), "units"))


def test_macros_and_collations_are_seen_over_a_file(con):
    with pytest.raises(sfx.FormulaError, match="calls random"):
        fitted(con.view("file"), subgroup="jitter() > 0.5")
    mixed_case = "SELECT y, d, x, if(id % 2 = 0, g, upper(g)) COLLATE nocase AS g FROM file"
    assert len(table(fitted(con.sql(mixed_case), by="g").spe(), "ape")) == 3


def test_a_remainder_of_nothing_is_missing():
    fit = fitted(people(), weights="1 + id % visits")
    assert table(fit.spe(), "runs").rows_dropped[0] == (people().visits == 0).sum()


def test_row_level_tables_stream_and_take_sql():
    units = fitted(people()).subpop().tables["units"]
    assert [len(batch) for batch in units.to_pyarrow_batches(chunk_size=400)] == [400, 200]
    assert units.alias("u").sql("SELECT count(*) AS n FROM u").execute().n[0] == 600


def test_a_half_read_result_of_the_users_is_no_obstacle(con):
    def leave_a_result_half_read():
        con.execute("FROM range(100000)").fetchone()

    rows = con.table("t")
    leave_a_result_half_read()
    fit = fitted(rows)
    leave_a_result_half_read()
    sets = fit.subpop()
    leave_a_result_half_read()
    assert len(table(sets, "units")) == 600
    leave_a_result_half_read()
    sfx.register(con)
    assert con.sql("FROM sfx_ape('t', 'y ~ d', var := 'd', draws := 5)").fetchall()
