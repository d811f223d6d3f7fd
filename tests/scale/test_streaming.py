"""Batches, aggregation and the cap on collected rows change no result."""

import gc
import os
import signal
import subprocess
import sys

import duckdb
import numpy as np
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial

import sfx_duck as sfx
from sfx_duck.effects import streaming_quantiles
from sfx_duck.effects.one_step import near_threshold
from sfx_duck.effects.quantiles import WeightedSeries
from sfx_duck.engine import spool
from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.engine.narrow import Columns
from sfx_duck.models.mean import fitting as mean_model
from sfx_duck.sample import staging
from tests.engines.comparing import staged_rows
from tests.scale.agreement import analyse
from tests.support import people, quantile, table

TABLES = {"subpop": ["subpop_stats", "populations"]}


def assert_same(first, second, robust=1e-7):
    """Of two `analyse` results. `robust` is the absolute tolerance of the robust bands."""
    for analysis, result in first.items():
        for name in TABLES.get(analysis, [analysis]):
            actual, expected = table(result, name), table(second[analysis], name)
            for column in expected.select_dtypes("number"):
                tolerance = robust if column.startswith("robust_") else 1e-7
                np.testing.assert_allclose(
                    actual[column], expected[column], 1e-7, tolerance, err_msg=column
                )


@pytest.mark.parametrize("refit", ["exact", "linear"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("hit ~ d * x + g", {"method": "logit", "weights": "w"}),
        ("y ~ d * g", {"subgroup": {"low": "z < 2", "high": "z > 1"}}),
        ("y ~ d * x", {"method": "qr", "taus": [0.3, 0.6], "weights": "w"}),
    ],
)
def test_the_batch_size_changes_nothing(formula, options, refit, monkeypatch):
    def run():
        return analyse(formula, people(7000), ["z", "g"], var="d", draws=12, refit=refit, **options)

    whole = run()
    monkeypatch.setattr(staging, "ONE_BATCH_ROWS", 1000)
    monkeypatch.setattr(staging, "BATCH_ROWS", 2048)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 100_000)
    monkeypatch.setattr(streaming_quantiles, "COLLECTED_VALUES", 50)
    monkeypatch.setattr(near_threshold, "NEAR_UNITS", 10)
    assert_same(run(), whole)


@pytest.mark.parametrize("refit", ["exact", "linear"])
def test_aggregating_equal_rows_changes_nothing(refit, monkeypatch):
    data, options = people(140_000), {"var": "d", "method": "logit", "weights": "w", "draws": 8}
    aggregated = analyse("hit ~ d * g", data, ["x", "g"], refit=refit, **options)
    assert sfx.fit("hit ~ d * g", data, **options)._fitted.sample.is_aggregated
    monkeypatch.setattr(staging, "_HEAD_ROWS", 0)
    plain = analyse("hit ~ d * g", data, ["x", "g"], refit=refit, **options)
    # A robust band's shift comes from a subsample, which aggregated rows do not need.
    assert_same(aggregated, plain, robust=table(plain["spe"], "spe").se.min() / 50)


def test_under_negative_weights_a_quantile_is_the_first_crossing_in_any_batches():
    rng, levels = np.random.default_rng(0), np.arange(1, 10) / 10
    values, weights = rng.normal(size=(20, 3000)), rng.normal(1, 3, (20, 3000))
    _, rows = staged_rows(pa.table({"id": np.arange(3000)}), 3000, 1000)

    def series(batch, _):
        return WeightedSeries(values[:, batch.columns[KEY]], weights[:, batch.columns[KEY]])

    pilot = Batch({KEY: np.arange(100)}, None)
    selector = streaming_quantiles.QuantileSelector(rows, series, levels)
    (selected,) = selector.select([None], lambda _: pilot)
    for quantiles, value, weight in zip(selected, values, weights, strict=True):
        shares = weight[value.argsort()].cumsum() / weight.sum()
        first_crossings = [np.sort(value)[np.argmax(shares >= level)] for level in levels]
        assert list(quantiles) == first_crossings


@pytest.mark.extended
def test_estimates_of_a_large_sorted_table_are_exact():
    data = people(400_000).sort_values("hit").assign(w=lambda d: d.w**4)
    subgroups = {"everyone": "true", "few": "id < 300"}
    options = {"weights": "w", "draws": 20, "bias_correct": False, "subgroup": subgroups}
    fit = sfx.fit("hit ~ d * x + z", data, var="d", method="logit", **options)
    model = smf.glm("hit ~ d * x + z", data, family=Binomial(), var_weights=data.w).fit(tol=1e-12)
    data["effect"] = model.predict(data.assign(d=1)) - model.predict(data.assign(d=0))
    curves, means = table(fit.spe(), "spe"), table(fit.ca(variables=["cost"]), "ca_moments")
    units = fit.subpop().tables["units"]
    for label, rows in (("everyone", data), ("few", data.query("id < 300"))):
        curve = curves.query("population == @label")
        expected = [quantile(rows.effect, rows.w, u) for u in curve.u]
        assert list(curve.estimate) == pytest.approx(expected, abs=1e-10)
        least = rows[rows.effect <= expected[0]]
        assert means.query("population == @label").least.item() == pytest.approx(
            np.average(least.cost, weights=least.w), abs=1e-12
        )
        flagged = units.filter(units.sfx_least, units.sfx_population == label)
        assert set(flagged.id.to_pandas()) == set(least.id)


def test_a_table_that_changes_after_the_fit_is_noticed():
    con = duckdb.connect()
    con.from_df(people()).create("people")
    fit = sfx.fit("y ~ d * x", con.table("people"), var="d", draws=10)
    con.execute("UPDATE people SET x = x + 1 WHERE id = 3")
    with pytest.raises(sfx.DataError, match="has changed since the fit"):
        fit.ca(variables=["z"])


INTERRUPTED = """
import duckdb, sfx_duck as sfx
con = duckdb.connect()
rows = con.sql("SELECT random() x, range % 2 d, (random() < 0.5)::int y FROM range(300000)")
try:
    sfx.spe("y ~ d * x", rows, var="d", method="probit", refit="exact", draws=9000, progress=True)
except KeyboardInterrupt:
    print(con.sql("SELECT count(*) FROM information_schema.tables").fetchall())
"""


@pytest.mark.extended
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_progress_is_shown_and_ctrl_c_leaves_no_table():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as process:
        shown = next(line for line in process.stderr if line.startswith("Drawing"))
        process.send_signal(signal.SIGINT)
        assert process.communicate()[0].strip() == "[(0,)]"
    assert "left" in shown


@pytest.mark.extended
def test_the_shortened_fit_of_a_huge_table_loses_no_accuracy(monkeypatch):
    def coefficients():
        fit = sfx.fit("hit ~ d * x + z", people(400_000), var="d", method="logit", draws=2)
        return table(fit, "coefficients").estimate

    thorough = coefficients()
    monkeypatch.setattr(mean_model, "_COSTLY_ROWS", 0)
    np.testing.assert_allclose(coefficients(), thorough, rtol=0, atol=1e-7)


@pytest.mark.extended
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_full_disk_says_where_to_find_room(monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    monkeypatch.setattr(spool.tempfile, "TemporaryFile", lambda: open("/dev/full", "r+b"))  # noqa: SIM115
    with pytest.raises(sfx.DataError, match=r"No space left.*Set TMPDIR"):
        spool.Spool(100_000).put(0, Columns({"x": np.arange(100_000)}), {})
    gc.collect()
