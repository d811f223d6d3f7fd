"""Names, types, missing and infinite values, and numbers stored as text."""

import decimal
import functools
import re

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import sfx_duck as sfx
from tests.inputs.outcomes import assert_same, coefficients, curve, small_fit
from tests.support import numbers, people, table

DATA = people(300).assign(x=lambda f: np.round(f.x * 8) + 40)
ROLES = ("y", "d", "x", "g", "w", "id")


def backticked(name):
    return "`" + name.replace("`", "``") + "`"


def analyses(data, names):
    """The numbers of all three analyses, where `names` are what the data calls the ROLES."""
    y, d, x, g, w, key = names
    formula = f"{backticked(y)} ~ {backticked(d)} * (poly({backticked(x)}, 2) + {backticked(g)})"
    subgroup = '"{}" > 30'.format(x.replace('"', '""'))
    fit = small_fit(data, formula, var=d, weights=w, row_id=key, subgroup=subgroup, strata=g, by=d)
    return [
        numbers(fit.spe(), "spe"),
        numbers(fit.ca(variables=[w, g]), "ca_moments"),
        np.sort(table(fit.subpop(), "units").sfx_effect),
    ]


@functools.cache
def plain_curve():
    return curve(DATA)


@functools.cache
def plain_analyses():
    return analyses(DATA, ROLES)


@pytest.mark.parametrize(
    "names",
    [
        ("my y", "d.1", "été", "größe (cm)", "重量", "1st"),
        ("select", "from", "order", "group", "TRUE", "null"),
        ("it's", 'say "d"', "{x}", "a`b", "w; --", "%s\\"),
        ("c1", "c0", "value", "k0", "a0", "source"),
        ("sfx_unit", "sfx_key", "sfx_weight", "sfx_stratum", "sfx_hash", "name"),
        ("log", "I", "T", "{eta}", "x + y", "count"),
    ],
    ids=lambda names: names[0],
)
def test_odd_names(names):
    renamed = DATA.rename(columns=dict(zip(ROLES, names, strict=True)))
    for actual, expected in zip(analyses(renamed, names), plain_analyses(), strict=True):
        assert_same(actual, expected)


def test_names_in_another_case_or_accent_form():
    data = DATA.rename(columns={"x": "E\u0301te.1", "d": "D "})
    assert_same(curve(data, "Y ~ d * (éte.1 + G) + z"), plain_curve())


def test_names_that_differ_only_in_case_are_refused_when_used():
    assert_same(curve(DATA.assign(W=1)), plain_curve())
    with pytest.raises(sfx.DataError, match="Several columns are named 'x'"):
        small_fit(DATA.assign(X=1))


@pytest.mark.parametrize(
    "kind", ["DECIMAL(4, 1)", "DECIMAL(38, 20)", "FLOAT", "UTINYINT", "UBIGINT", "HUGEINT"]
)
def test_sql_number_types(kind):
    casts = ", ".join(f"CAST({name} AS {kind}) AS {name}" for name in ("x", "d", "visits"))
    data = duckdb.sql(f"SELECT * REPLACE ({casts}) FROM DATA")
    formula = "y ~ d * (x + I(x^3) + I(d - x * x)) + C(visits)"
    options = {"weights": "x", "by": "d", "cluster": "x"}
    assert_same(curve(data, formula, **options), curve(DATA, formula, **options), rtol=1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        *(
            lambda x, kind=kind: x.astype(kind)
            for kind in ("Int8", "UInt64", "Float32", "float16", "int64[pyarrow]", "Sparse", object)
        ),
        lambda x: x.map(decimal.Decimal),
        lambda x: x.map(lambda value: int(value) * 10**30),
        lambda x: pd.to_datetime(x, unit="D"),
        lambda x: pd.to_datetime(x, unit="D").dt.date,
        lambda x: pd.to_datetime(x, unit="h", utc=True).dt.tz_convert("Europe/Paris"),
    ],
)
def test_pandas_number_types(convert):
    assert_same(curve(DATA.assign(x=convert(DATA.x))), plain_curve(), rtol=1e-6)


def test_polars_number_types():
    data = pl.from_pandas(DATA).cast({"x": pl.Int128, "d": pl.Boolean, "g": pl.Categorical})
    assert_same(curve(data), plain_curve())


def test_columns_that_are_not_used_may_hold_anything():
    extra = {
        "period": pd.period_range("2020-01", periods=300, freq="M"),
        "span": pd.interval_range(0, 300),
        "complex": 1j,
        "objects": [object()] * 300,
        "lists": [[1, 2]] * 300,
        "wait": pd.Timedelta(1, "h"),
        "nothing": None,
    }
    data = DATA.assign(**extra)
    assert_same(curve(data), plain_curve())
    assert len(table(small_fit(data).subpop(), "units")) == 300
    with pytest.raises(sfx.DataError, match="'lists' is of type BIGINT"):
        small_fit(data, "y ~ d + lists")


ORDER = ["c", "unused", "it's \\ b", "a"]
LABELLED = DATA.assign(g=pd.Categorical(DATA.g.replace("b", ORDER[2]), categories=ORDER))
ARROW = pa.Table.from_pandas(LABELLED)


@pytest.mark.parametrize(
    "make_source",
    [
        lambda: LABELLED,
        lambda: ARROW,
        lambda: ARROW.to_reader(max_chunksize=64),
        lambda: ds.dataset(ARROW),
        lambda: pl.from_pandas(LABELLED.astype({"g": str})).cast({"g": pl.Enum(ORDER)}),
        lambda: duckdb.from_df(LABELLED),
    ],
    ids=["pandas", "arrow", "reader", "dataset", "polars", "enum"],
)
def test_level_order_is_kept(make_source):
    actual = coefficients(small_fit(make_source(), "y ~ d + g"))
    assert list(actual.index[2:]) == [f"g[{ORDER[2]}]", "g[a]"]
    assert_same(actual, coefficients(small_fit(DATA.replace({"a": "z", "b": "y"}), "y ~ d + g")))


def test_categories_of_numbers_are_levels():
    data = DATA.assign(k=pd.Categorical(DATA.id % 3, categories=[2, 0, 1]), q=pd.cut(DATA.z, 2))
    terms = coefficients(small_fit(data, "y ~ d + k + q")).index
    assert list(terms[2:]) == ["k[0]", "k[1]", f"q[{data.q.cat.categories[1]}]"]


def test_missing_values_are_dropped_and_reported_by_column():
    data = DATA.astype({"d": "boolean", "g": "string", "z": "Float64"})
    data.loc[:4, "x"] = np.nan
    data.loc[3:5, "g"] = None
    data.loc[9, ["d", "z", "w"]] = None
    data.loc[20:, "cost"] = np.nan
    fit = small_fit(data, weights="w")
    assert fit.notes == [
        "Dropped 7 of 300 rows for missing values: "
        "'x' in 5, 'g' in 3, 'd' in 1, 'z' in 1, 'w' in 1."
    ]
    assert_same(curve(data, weights="w"), curve(DATA.drop([*range(6), 9]), weights="w"))


@pytest.mark.parametrize("kind", ["FLOAT", "DOUBLE"])
def test_nan_is_missing(kind):
    data = duckdb.sql(f"SELECT * REPLACE (if(id < 9, 'nan'::{kind}, x::{kind}) AS x) FROM DATA")
    assert_same(curve(data), curve(DATA[9:]))


@pytest.mark.parametrize(
    ("formula", "value", "named"),
    [
        ("y ~ d + z", np.inf, "z"),
        ("y ~ d + poly(z, 2)", -np.inf, "poly(z, degree=2)"),
        ("y ~ d + bs(z, 4)", np.inf, "bs(z, df=4)"),
        ("z ~ d + x", -np.inf, "z"),
        ("y ~ d + log(z)", 0, "log(z)"),
        ("log(z) ~ d + x", -1, "log(z)"),
        ("y ~ d + I(x / z)", 0, "I(x / z)"),
        ("y ~ d + sqrt(z)", -1, "sqrt(z)"),
        ("y ~ d + I(sqrt(z) > 1)", -1, "I(sqrt(z) > 1)"),
        ("y ~ d + C(log(z * hit + z) > 0)", 0, "C(log(z * hit + z) > 0)"),
        ("y ~ d + offset(log(z))", 0, "log(z)"),
    ],
)
def test_values_that_are_not_finite_are_counted(formula, value, named):
    with pytest.raises(sfx.DataError, match=re.escape(named) + " is infinite .* in 3 rows"):
        small_fit(DATA.assign(z=DATA.z.where(DATA.id > 2, value)), formula)


def test_an_infinite_var_is_counted():
    with pytest.raises(sfx.DataError, match="'d' is infinite in 3 rows"):
        small_fit(DATA.assign(d=DATA.d.where(DATA.id > 2, np.inf)))


NUMBERS_AS_TEXT = DATA.assign(t=["n/a", "n/a", "1,200", "12%", *DATA.z[4:]])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d * t", {}),
        ("y ~ d * log(t)", {}),
        ("t ~ d * x", {}),
        ("log(t) ~ d * x", {}),
        ("y ~ t * x", {"var": "t"}),
        ("y ~ d * x", {"weights": "t"}),
        ("y ~ d * x", {"offset": "t"}),
        ("y ~ d * x", {"variables": "t"}),
    ],
)
def test_numbers_stored_as_text_show_their_other_cells(formula, options):
    cells = "'t' holds numbers stored as text, .*'n/a' .2 rows., '1,200' .1 row., '12%'"
    with pytest.raises(sfx.DataError, match=cells):
        sfx.ca(formula, NUMBERS_AS_TEXT, **{"var": "d", "draws": 4} | options)


def test_numbers_stored_as_text_may_be_declared_a_factor():
    data = DATA.assign(k=DATA.id % 12, code=(DATA.id % 12).astype(str))
    with pytest.raises(sfx.DataError, match=re.escape("write C(code)")):
        small_fit(data, "y ~ d * x + code")
    assert_same(curve(data, "y ~ d * x + C(code)"), curve(data, "y ~ d * x + C(k)"))


def test_a_short_scale_in_text_is_a_factor_with_a_note():
    data = DATA.assign(kids=np.array(["0", "1", "2", "3 or more"])[DATA.id % 4])
    assert "all but '3 or more' are numbers" in small_fit(data, "y ~ d * kids").notes[0]


def test_the_error_repeats_why_a_reader_kept_the_text(tmp_path):
    DATA.assign(t=[f"{n},{n % 10}" for n in DATA.id]).to_csv(tmp_path / "a.csv")
    with pytest.raises(sfx.DataError, match=r"stored as text.*read option decimal="):
        small_fit(tmp_path / "a.csv", "y ~ d * t")
