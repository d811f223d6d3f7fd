"""A comparison with a level of an ordered factor follows the order of its levels."""

import duckdb
import ibis
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from ibis import _

import sfx_duck as sfx
from tests.inputs.outcomes import assert_same, curve, small_fit
from tests.support import people

LEVELS = ["none", "primary", "secondary", "college", "graduate"]
DATA = people(300).assign(educ=lambda f: pd.Categorical.from_codes(f.id % 5, LEVELS, ordered=True))


def in_database():
    con = duckdb.connect()
    con.from_df(DATA).create("t")
    return con


def in_parquet(folder):
    DATA.to_parquet(folder / "t.parquet")
    return folder / "t.parquet"


def in_stata(folder):
    DATA.to_stata(folder / "t.dta")
    return folder / "t.dta"


def in_polars():
    return pl.from_pandas(DATA).with_columns(pl.col("educ").cast(str).cast(pl.Enum(LEVELS)))


CON = in_database()
SOURCES = {
    "pandas": lambda folder: DATA,
    "arrow": lambda folder: pa.table(DATA),
    "polars": lambda folder: in_polars(),
    "parquet": in_parquet,
    "stata": in_stata,
    "relation": lambda folder: CON.table("t"),
    "relation alone": lambda folder: in_database().table("t"),
    "ibis": lambda folder: ibis.duckdb.from_connection(CON).table("t"),
    "ibis on pandas": lambda folder: ibis.memtable(DATA).rename(e="educ").mutate(educ=_.e),
    "ibis on arrow": lambda folder: ibis.memtable(pa.table(DATA)).filter(_.id >= 0),
    "ibis on polars": lambda folder: ibis.memtable(in_polars()),
}


@pytest.mark.parametrize("source", SOURCES)
def test_from_every_source(source, tmp_path):
    actual = curve(SOURCES[source](tmp_path), subgroup="educ >= 'college'", row_id="id")
    assert_same(actual, curve(DATA, subgroup="id % 5 >= 3", row_id="id"))


@pytest.mark.parametrize(
    ("given", "members"),
    [
        ("'secondary' > EDUC", DATA.educ < "secondary"),
        ("educ NOT BETWEEN 'primary' AND 'college'", ~DATA.educ.between("primary", "college")),
        (_.educ <= "primary", DATA.educ <= "primary"),
        ("grade > 2", DATA.id % 3 == 0),
    ],
    ids=range(4),
)
def test_in_every_form(given, members):
    data = DATA.assign(p=members, grade=pd.Categorical.from_codes(2 - DATA.id % 3, [10, 2, -1]))
    assert_same(curve(data, subgroup=given), curve(data, subgroup="p"))


def test_the_stored_macro_keeps_the_order_on_plain_text():
    con = in_database()
    small_fit(con.table("t"), subgroup="educ >= 'college'").spe().write("r")
    con.execute("ALTER TABLE t ALTER educ TYPE VARCHAR")
    scored = con.sql("FROM sfx.score_r('t') WHERE sfx_population IS NOT NULL").df()
    assert set(scored.educ) == {"college", "graduate"}


def test_an_unknown_level_has_no_place():
    with pytest.raises(sfx.FormulaError, match="Did you mean 'college'"):
        small_fit(DATA, subgroup="educ >= 'colege'")


def test_plain_text_gets_a_warning():
    (message,) = small_fit(DATA.astype({"educ": str}), subgroup="educ >= 'graduate'").warnings
    assert "alphabetical order" in message
    assert not small_fit(DATA, subgroup="g >= 'b' AND educ >= 'college'").warnings
