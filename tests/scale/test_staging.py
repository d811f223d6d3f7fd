"""Columns are stored in few bytes, borrowed or staged late, and are read as they were given."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sfx_duck as sfx
from sfx_duck.engine import spool
from sfx_duck.engine.narrow import Columns
from sfx_duck.sample import staging
from tests.support import table

ROWS = 5000


@pytest.fixture
def arrays(monkeypatch):
    """Three batches, in which `k` needs one byte, then two, and then eight."""
    monkeypatch.setattr(staging, "ONE_BATCH_ROWS", 1000)
    monkeypatch.setattr(staging, "BATCH_ROWS", 2048)
    rng = np.random.default_rng(0)
    d, k = rng.integers(0, 2, ROWS), rng.integers(-120, 120, ROWS) * 1.0
    k[3000], k[4500] = 300, 0.1
    x, z = rng.normal(size=(2, ROWS))
    small = rng.integers(0, 100, ROWS)
    y = d * (1 + x) + k * small / 1000 + rng.normal(size=ROWS)
    return {"y": y, "d": d, "x": x, "z": z, "k": k, "small": small, "school": small % 37}


def fitted(data, formula="y ~ d * x", **options):
    return sfx.fit(formula, data, var="d", draws=4, bias_correct=False, **options)


def spools_of(fit):
    return fit._fitted.sample.rows.spools


def test_a_column_takes_the_narrowest_type_that_restores_every_bit():
    cases = [
        (-128, "int8"),
        (255, "uint8"),
        (-129, "int16"),
        (40_000, "uint16"),
        (2**24 + 1, "int32"),
        (0.5, "float32"),
        (np.nan, "float32"),
        (-0.0, "float32"),
        (0.1, "float64"),
        (2**31 + 1, "float64"),
        (1e100, "float64"),
    ]
    for last, stored_type in cases:
        values = np.r_[np.arange(100.0), last]
        columns = Columns({"v": values}).narrowed(["v"])
        assert columns.stored["v"].dtype == stored_type
        assert np.array_equal(columns.apply(np.square, "v")[:100], values[:100] ** 2)
        assert columns.apply(np.negative, "v").tobytes() == (-values).tobytes()
        for derived in (columns, columns | {"other": values}, columns.take(np.arange(101))):
            assert derived["v"].tobytes() == values.tobytes()
    keys = np.array([1, 2**53 + 1])
    assert Columns({"key": keys}).narrowed(["key"])["key"].tobytes() == keys.tobytes()
    assert (columns | {"v": keys})["v"] is keys


def test_products_of_narrow_columns_do_not_overflow(arrays, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 100_000)  # some batches go to the file
    fit = fitted(pd.DataFrame(arrays), "y ~ d + k:small")
    design = np.column_stack([np.ones(ROWS), arrays["d"], arrays["k"] * arrays["small"]])
    expected = np.linalg.lstsq(design, arrays["y"])[0]
    assert list(table(fit, "coefficients").estimate) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("options", [{}, {"cluster": "school"}, {"strata": "school"}])
def test_a_later_variable_is_staged_alone_or_with_all_columns(arrays, options):
    arrays["z"][::7] = np.nan
    fit = fitted(pd.DataFrame(arrays), **options)
    (means,) = table(fit.ca(variables=["z"], u=0.2), "ca_moments").itertuples()
    slope = table(fit, "coefficients").set_index("term").estimate["d:x"]
    order = np.argsort(slope * arrays["x"])
    assert means.least == pytest.approx(np.nanmean(arrays["z"][order[: ROWS // 5]]), abs=1e-12)
    if not options:
        (widened,) = fit._fitted.sample._restaged_samples.values()
        first, later = widened.rows.spools
        assert first is spools_of(fit)[0] and len(later[0]) == 1


@pytest.mark.extended
@pytest.mark.parametrize(
    "change", ["UPDATE t SET x = x + 1 WHERE rowid = 4000", "DELETE FROM t WHERE rowid > 4095"]
)
def test_a_later_variable_is_not_put_beside_other_rows(arrays, change):
    con = duckdb.connect()
    con.from_arrow(pa.table(arrays)).create("t")
    fit = fitted(con.table("t"))
    con.execute(change).fetchall()
    with pytest.raises(sfx.DataError, match="has changed since the fit"):
        fit.ca(variables=["z"])


def test_an_arrow_table_is_not_copied_and_may_not_change(arrays):
    frame = pd.DataFrame(arrays)
    chunked = pa.Table.from_batches(pa.table(arrays).to_batches(1500))
    borrowing, copying = fitted(chunked), fitted(frame)
    assert spools_of(copying)[0].memory_bytes - spools_of(borrowing)[0].memory_bytes == 16 * ROWS
    assert table(borrowing, "coefficients").equals(table(copying, "coefficients"))
    arrays["x"][4000] += 1
    with pytest.raises(sfx.DataError, match="memory of the Arrow table has changed"):
        borrowing.spe()


@pytest.mark.extended
def test_rows_after_a_dropped_one_are_not_borrowed_out_of_place(arrays):
    arrays["x"][2000:2100] = 0.1  # so a batch starts alike, although it has moved by a row
    arrays["y"][5] = np.nan
    ours, expected = fitted(pa.table(arrays)), fitted(pd.DataFrame(arrays))
    assert table(ours, "coefficients").equals(table(expected, "coefficients"))


@pytest.mark.extended
def test_the_thread_count_changes_no_bit(arrays):
    results = [
        fitted(pd.DataFrame(arrays), threads=threads).ca(variables=["z"]) for threads in (1, 3)
    ]
    assert table(results[0], "ca_moments").equals(table(results[1], "ca_moments"))
