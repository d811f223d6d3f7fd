"""The chart of subpop: the confidence sets, projected on two columns."""

import datetime

import duckdb
import ibis
import pytest

import sfx_duck as sfx
from tests.output.looking import remarks, rows, words
from tests.support import people, table


@pytest.fixture(scope="module")
def sets(fit):
    return fit.subpop(u=0.4, contact="window")


@pytest.fixture(scope="module")
def members(sets):
    units = table(sets, "units")
    return units[units.sfx_in_most_set | units.sfx_in_least_set]


def test_each_member_is_drawn_where_it_is(sets, members):
    both = members.sfx_in_most_set & members.sfx_in_least_set
    assert both.sum() > 1
    drawn = rows(sets.chart("x", "z", overlap=True))
    only_most, only_least = ~members.sfx_in_least_set, ~members.sfx_in_most_set
    for side, is_on_side in enumerate([only_most, only_least, both]):
        marks = drawn[drawn.side == side]
        expected = members[is_on_side]
        places = set(zip(marks.x, marks.y, strict=True))
        assert places == set(zip(expected.x, expected.z, strict=True))
    without = sets.chart("x", "z")
    assert len(rows(without)) == (~both).sum()
    assert f"Not drawn: {both.sum()} rows in both sets" in remarks(without)


def test_rows_that_cannot_be_drawn_are_counted(sets, members):
    chart = sets.chart("x", "gappy", overlap=True, x_limits=(-1, 1))
    finite = members.gappy < 9
    outside = finite & (members.x.abs() > 1)
    assert f"{(~finite).sum()} rows with x or gappy missing or infinite" in remarks(chart)
    assert f"{outside.sum()} rows outside the limits" in remarks(chart)
    assert rows(chart)["count"].sum() == finite.sum() - outside.sum()


def test_levels_are_capped_and_null_is_one(sets, members):
    chart = sets.chart("town", "old", overlap=True)
    counts = rows(chart).groupby("x")["count"].sum()
    assert counts[21] == members.town.isna().sum()
    assert counts[20] == members.town.value_counts()[20:].sum()
    assert "town has more than 20 levels" in remarks(chart)
    assert {"(other)", "(missing)", "true", "false"} <= set(words(chart))


def test_dates(sets, members):
    chart = sets.chart("day", "g", overlap=True, x_limits=("2020-06-01", datetime.date(2021, 6, 1)))
    days = members.day[members.day.between("2020-06-01", "2021-06-01")]
    assert sorted(rows(chart).x) == sorted(day.timestamp() * 1000 for day in days)
    assert "Jan 2021" in words(chart)


def test_nothing_left_to_draw_is_said(sets):
    with pytest.raises(sfx.OptionError, match=r"nothing to draw.*outside the limits"):
        sets.chart("x", "g", x_limits=(90, 99))


def test_a_large_table_is_binned_and_keeps_every_row():
    data = people(60_000)
    data = data.assign(k=data.id % 12, whole=data.id % 5, age=data.id // 12 % 50)
    sets = sfx.subpop("y ~ d * x", data, var="d", by="k", draws=20, u=0.3, refit="linear")
    units = table(sets, "units")
    size = (units.sfx_in_most_set | units.sfx_in_least_set).sum()
    chart = sets.chart("z", "w", overlap=True)
    assert rows(chart)["count"].sum() == size and "merged" in remarks(chart)
    assert len(chart.to_json(indent=None)) < 1e6
    assert set(rows(sets.chart("z", "whole")).y) == {0, 1, 2, 3, 4}
    ages = set(rows(sets.chart("age", "g", population=[0, 1])).x)
    assert ages == {age + 0.5 for age in range(0, 50, 2)}  # each bin holds two whole years


def test_the_default_columns_tell_the_groups_apart(fit):
    assert {"x", "z"} <= set(words(fit.subpop(variables=["old", "x", "d", "z"]).chart()))
    assert "Effect" in words(fit.subpop(variables={"twice": "2 * x"}).chart())


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (("x",), {}, "two columns"),
        (("x", "dya"), {}, "Did you mean 'day'"),
        (("x", "g"), {"y_limits": (0, 1)}, "holds labels"),
        (("day", "g"), {"x_limits": (0, 1)}, "rising dates"),
    ],
)
def test_bad_arguments(sets, columns, options, message):
    with pytest.raises(sfx.OptionError, match=message):
        sets.chart(*columns, **options)


def test_column_types(frame):
    con = duckdb.connect()
    con.register("people", frame)
    con.execute("""
        CREATE TABLE t AS SELECT *, [x] AS list, CAST(z AS DECIMAL(6, 2)) AS price,
            CAST(g AS ENUM('c', 'a', 'b')) AS grade,
            CASE WHEN id % 2 = 0 THEN DATE 'infinity' ELSE CAST(day AS DATE) END AS until,
            CASE WHEN id % 2 = 0 THEN CAST('nan' AS FLOAT) ELSE 1 END AS odd
        FROM people
    """)
    data = ibis.duckdb.from_connection(con).table("t")
    sets = sfx.subpop("y ~ d * x", data, var="d", draws=20)
    grades = [word for word in words(sets.chart("grade", "price")) if word in "abc"]
    assert grades == ["c", "a", "b"]
    for column in ("until", "odd"):
        assert "missing or infinite" in remarks(sets.chart(column, "x"))
    with pytest.raises(sfx.OptionError, match=r"DOUBLE\[\]"):
        sets.chart("list", "x")


@pytest.mark.extended
def test_a_stored_run_with_row_id_has_only_its_stored_chart(frame, tmp_path):
    fresh = sfx.subpop("y ~ d * x + z", frame, var="d", draws=20, row_id="id")
    fresh.write("r", into=tmp_path / "runs.duckdb")
    loaded = sfx.load(tmp_path / "runs.duckdb", "r")
    assert loaded.chart().to_dict() == fresh.chart().to_dict()
    assert str(loaded) == str(fresh)
    assert len(rows(loaded.chart("id", "sfx_effect"))) == len(rows(fresh.chart("x", "z")))
    for columns in (("x", "z"), ()):
        with pytest.raises(sfx.OptionError, match="keep only 'id'"):
            loaded.chart(*columns, overlap=True)


def test_the_default_chart_counts_outliers_and_does_not_draw_them(frame):
    data = frame.assign(z=frame.z.mask(frame.x == frame.x.max(), 900))
    sets = sfx.subpop("y ~ d * x", data, var="d", variables=["x", "z"], draws=20)
    assert rows(sets.chart()).y.max() < 900 and "1 row outside the limits" in remarks(sets.chart())
    assert rows(sets.chart("x", "z")).y.max() == 900
