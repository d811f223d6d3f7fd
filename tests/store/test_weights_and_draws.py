"""Stored weights and draws are enough to compute a run's numbers again."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import sfx_duck as sfx
from tests.store.helpers import rows
from tests.support import numbers, people, table

DATA = people().assign(village=lambda frame: frame.id // 10)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"weights": "w", "bootstrap": "weighted"},
        {"weights": "w", "cluster": "village", "strata": "g"},
        {"refit": "linear"},
    ],
)
def test_the_weight_columns_reproduce_every_draw(design):
    con = duckdb.connect()
    model = {"var": "d", "method": "logit"}
    fit = sfx.fit("hit ~ d * x", DATA, draws=12, **model, **design)
    again = sfx.fit(
        "hit ~ d * x",
        fit.weight_columns().to_pandas(),
        weights="sfx_weight",
        replicate_weights=r"sfx_w\d+",
        refit=design.get("refit", "exact"),
        **model,
    )
    fit.spe().write("original", con, draws=True, weights=True)
    again.spe().write("again", con, draws=True, weights=True)
    original = np.ravel(rows(con, "SELECT estimate FROM sfx.draws WHERE run = 'original'"))
    replayed = np.ravel(rows(con, "SELECT estimate FROM sfx.draws WHERE run = 'again'"))
    # The sample and 12 draws, of 4 coefficients, 9 percentiles and the average effect.
    assert len(original) == 13 * (4 + 9 + 1)
    np.testing.assert_allclose(original, replayed, atol=1e-7)
    if "cluster" not in design:  # a design takes its errors from the same draws in another way
        np.testing.assert_allclose(
            numbers(fit.spe(), "spe"), numbers(again.spe(), "spe"), atol=1e-6
        )
    expected = fit.weight_columns().to_pandas().sort_values("id").filter(regex="^sfx_w")
    for run in ("original", "again"):
        stored = con.sql(f"SELECT COLUMNS('^sfx_w') FROM sfx.weights_{run} ORDER BY id").df()
        np.testing.assert_array_equal(stored, expected)


def test_stored_draws_give_the_reported_errors(con, results):
    spread = "(quantile_cont(estimate, 0.75) - quantile_cont(estimate, 0.25)) / 1.3489795"
    for quantity, keys, result, name, column in [
        ("spe", ["u"], "spe", "spe", "se"),
        ("diff", ["variable", "level"], "ca", "ca_moments", "diff_se"),
    ]:
        from_draws = con.sql(
            f"SELECT {', '.join(keys)}, {spread} AS se FROM sfx.draws "
            f"WHERE quantity = '{quantity}' AND draw > 0 GROUP BY ALL ORDER BY ALL"
        ).df()
        expected = table(results[result], name).sort_values(keys)[column]
        np.testing.assert_allclose(from_draws.se, expected, rtol=1e-6)


def test_coefficient_draws_are_stored_once_per_run(con, fit):
    first = "SELECT variable, estimate FROM sfx.draws WHERE quantity = 'coefficient' AND draw = 0"
    expected = table(fit, "coefficients")[["term", "estimate"]]
    pd.testing.assert_frame_equal(con.sql(first).df().set_axis(list(expected), axis=1), expected)
