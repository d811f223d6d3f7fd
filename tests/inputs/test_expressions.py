"""SQL text and Ibis expressions give what a column computed in pandas gives."""

import re

import duckdb
import ibis
import numpy as np
import pytest
from ibis import _

import sfx_duck as sfx
from tests.inputs.outcomes import assert_same, curve, small_fit
from tests.support import numbers, people

DATA = people(300)
TABLE = ibis.memtable(DATA)
GROUP_MEAN_OF_X = DATA.groupby("g").x.transform("mean")


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("x > 0 AND g IN ('a', 'b') -- a remark", (DATA.x > 0) & (DATA.g != "c")),
        ("id // 7 % 2 == 1 OR G LIKE 'a%'", (DATA.id // 7 % 2 == 1) | (DATA.g == "a")),
        ("id / 7 > 20.5 AND id & 1 = 1", (DATA.id / 7 > 20.5) & (DATA.id % 2 == 1)),
        ("g <> 'it''s; select' AND x ** 2 < z ^ 2", DATA.x.abs() < DATA.z),
        ("CASE WHEN z > 1 THEN x > 0 ELSE FALSE END", (DATA.z > 1) & (DATA.x > 0)),
        ("x > avg(x) OVER (PARTITION BY g)", DATA.x > GROUP_MEAN_OF_X),
        ("row_number() OVER (ORDER BY x) <= 99", DATA.x.rank() <= 99),
        ((_.x > 0) & _.g.isin(["a", "b"]), (DATA.x > 0) & (DATA.g != "c")),
        (TABLE.z.log() > 0.5, np.log(DATA.z) > 0.5),
        (_.x > _.x.median(), DATA.x > DATA.x.median()),
        (_.x > TABLE.x.mean().over(group_by=TABLE.g), DATA.x > GROUP_MEAN_OF_X),
        (lambda t: t.id // 7 % 2 == 1, DATA.id // 7 % 2 == 1),
        ("id & visits > 0 AND (d & id) = 0", (DATA.id & DATA.visits > 0) & (DATA.d & DATA.id == 0)),
        ("'é' <> g\u00a0AND g.upper() = 'A'", DATA.g == "a"),
        ("len(list_filter([x, z], lambda z: z > 1)) = 1", (DATA.x > 1) != (DATA.z > 1)),
        ("len([v FOR v IN [x, z] IF v > 1]) = 1", (DATA.x > 1) != (DATA.z > 1)),
    ],
    ids=range(16),
)
def test_a_predicate_in_every_role(given, values):
    def run(data, expression):
        fit = small_fit(data, "y ~ t * z", var={"t": expression}, subgroup=expression)
        return numbers(fit.ca(variables=[{"v": expression}, "w"]), "ca_moments")

    assert_same(run(TABLE, given), run(DATA.assign(p=values), "p"))


@pytest.mark.parametrize(
    "given", ["w / sum(w) OVER (PARTITION BY g)", _.w / _.w.sum().over(group_by=_.g)], ids=str
)
@pytest.mark.parametrize("data", [DATA, TABLE], ids=["pandas", "ibis"])
def test_weights(given, data):
    shares = DATA.w / DATA.groupby("g").w.transform("sum")
    assert_same(curve(data, weights=given), curve(DATA.assign(s=shares), weights="s"))


@pytest.mark.parametrize("given", ["NOT t", ~_.t], ids=str)
@pytest.mark.parametrize("data", [DATA, TABLE], ids=["pandas", "ibis"])
def test_a_subgroup_may_name_the_defined_var(given, data):
    actual = curve(data, "y ~ t * x", var={"t": _.d == 1}, subgroup=given)
    assert_same(actual, curve(DATA, "y ~ d * x", subgroup="d = 0"))


def test_a_subgroup_that_is_null_is_false():
    assert_same(
        curve(DATA, subgroup="CASE WHEN z > 1 THEN x > 0 END"),
        curve(DATA, subgroup="z > 1 AND x > 0"),
    )


def test_a_window_sees_the_rows_that_are_dropped():
    incomplete = DATA.assign(y=DATA.y.where(DATA.x < 1), above=DATA.x > DATA.x.mean())
    assert_same(
        curve(incomplete, subgroup="x > avg(x) OVER ()"), curve(incomplete, subgroup="above")
    )


def test_nan_is_not_above_every_number():
    incomplete = duckdb.sql("SELECT *, if(id < 99, 'nan'::DOUBLE, w) AS v FROM DATA")
    assert_same(curve(incomplete, subgroup="v > 1"), curve(DATA, subgroup="w > 1 AND id >= 99"))


def test_a_column_may_have_a_reserved_name():
    reserved = DATA.assign(default=DATA.hit, group=DATA.g)
    for given, plain in (
        ("default = 1", "hit = 1"),
        ("group <> 'a' AND x > 0", "g <> 'a' AND x > 0"),
    ):
        assert_same(curve(reserved, subgroup=given), curve(DATA, subgroup=plain))


def test_a_field_of_a_struct():
    nested = duckdb.sql("SELECT *, {'size': w} AS home FROM DATA")
    for given in ("home.size", _.home["size"]):
        assert_same(curve(nested, weights=given), curve(DATA, weights="w"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("", "subgroup must be one SQL expression"),
        ("x >", "subgroup is neither a column nor one SQL expression"),
        ("x > 0; DROP TABLE t", "one SQL expression"),
        ("x > 0) OR (TRUE", "one SQL expression"),
        ("x > (SELECT 1)", "without subqueries"),
        ("x > avg(x)", "add OVER ()"),
        ("random() < 0.5", "Store it as a column first"),
        ("d == 1 & x > 0", "Write AND and OR"),
        ("(d == 1) | (x > 0)", "Write AND and OR"),
        ("id > 40 & d", "Write AND and OR"),
        ("d | id > 40", "Write AND and OR"),
        ("d & id BETWEEN 5 AND 9", "Write AND and OR"),
        ("id > 40 & (x > 0)", "Write AND and OR"),
        ('g = "a"', "A text value takes 'single quotes'"),
        ("nonsense(x)", "subgroup is not a valid expression"),
        ("d", "Write a comparison"),
        ("g = '\0'", "NUL"),
        (_.nothing > 0, "subgroup is not an Ibis expression of this table"),
        (ibis.memtable({"x": [1]}).x > 0, "subgroup is not an Ibis expression of this table"),
        (DATA.x > 0, "not Series. Add values as a column"),
    ],
    ids=range(20),
)
def test_the_message_names_the_fault(given, message):
    with pytest.raises(sfx.SfxError, match=re.escape(message)):
        small_fit(DATA, subgroup=given)


def test_an_ibis_expression_on_a_bare_join():
    con, data = ibis.duckdb.connect(), people()
    bonuses = con.create_table("bonuses", {"g": ["a", "b", "c"], "bonus": [1, 2, 3]})
    joined = con.create_table("people", data).join(bonuses, "g")
    options = {"var": "d", "draws": 5, "row_id": "id"}
    actual = sfx.spe("y ~ d * x", joined, weights=_.bonus, **options)
    expected = sfx.spe("y ~ d * x", data, weights="ascii(g) - 96", **options)
    np.testing.assert_allclose(numbers(actual, "spe"), numbers(expected, "spe"))
