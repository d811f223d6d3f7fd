"""The shortcuts by which large data is classified give what plain numpy gives."""

import numpy as np
import pytest

import sfx_duck as sfx
from sfx_duck.analyses.subpop import summaries
from sfx_duck.effects import quantiles
from sfx_duck.effects.one_step import groups, near_threshold, thresholds
from sfx_duck.sample import staging
from tests.support import draws_of, people, quantile, table

U = 0.1


@pytest.mark.parametrize(
    ("options", "bracket_units"),
    [
        pytest.param({"weights": "w"}, 4, id="weighted rows"),
        pytest.param({}, 4, id="counts"),
        pytest.param({"bootstrap": "weighted"}, 4, id="exponential multipliers"),
        pytest.param({"weights": "w"}, 0.02, id="brackets that miss"),
    ],
)
def test_each_draw_has_its_own_groups(options, bracket_units, monkeypatch):
    monkeypatch.setattr(groups, "_FEWEST_BRACKETED_UNITS", 0)
    monkeypatch.setattr(thresholds, "_BRACKET_UNITS", bracket_units)
    monkeypatch.setattr(near_threshold, "_NEAR_MOVEMENTS", 8)  # so that no other unit crosses
    data = people(5000)
    fit = sfx.fit("y ~ d * (x + z)", data, var="d", draws=140, refit="linear", **options)
    drawn = draws_of(fit.ca(u=U, variables=["w"]))

    fitted = fit._fitted.first
    batch = fitted.rows.single_batch
    all_effects = fitted.effects.beta[:, 0, fitted.effects.changed] @ batch.change
    all_weights = fitted.draws.weights(batch, slice(None))
    for side, sign in (("least", 1), ("most", -1)):
        expected = []
        for effects, weights in zip(sign * all_effects, all_weights, strict=True):
            is_inside = effects <= quantile(effects, weights, U)
            expected.append(np.average(data.w[is_inside], weights=weights[is_inside]))
        np.testing.assert_allclose(drawn[drawn.quantity == side].estimate, expected, rtol=1e-10)


@pytest.mark.parametrize("kept_values", [10**6, 0], ids=["in memory", "in further passes"])
def test_summaries_of_gappy_numbers_and_of_levels(kept_values, monkeypatch):
    monkeypatch.setattr(staging, "ONE_BATCH_ROWS", 500)
    monkeypatch.setattr(staging, "BATCH_ROWS", 1024)
    monkeypatch.setattr(summaries, "KEPT_VALUES", kept_values)
    data = people(3000)
    data["gappy"] = data.z.where(data.id % 3 > 0)
    data["kind"] = data.g.where(data.id % 5 > 0)
    data["half"] = np.where(data.x > 0, "high", "low")  # each group has one of its levels
    data.loc[data.id % 7 == 0, "w"] = 0
    options = {"var": "d", "weights": "w", "draws": 5, "row_id": "id"}
    found = sfx.subpop("y ~ d * (x + g)", data, variables=["kind", "gappy", "half"], **options)
    rows = data.merge(table(found, "units"), on="id").query("w > 0")

    for name in ("kind", "half"):
        for level in data[name].dropna().unique():
            rows[f"{name}[{level}]"] = (rows[name] == level).astype(float).where(rows[name].notna())
    stats = table(found, "subpop_stats")
    assert len(stats) == 12
    for row in stats.itertuples():
        group = rows[rows[f"sfx_{row.affected}"]].dropna(subset=row.variable)
        values = group[row.variable]
        quartiles = [quantile(values.to_numpy(), group.w, u) for u in (0.25, 0.5, 0.75)]
        assert [row.q1, row.median, row.q3] == quartiles
        assert (row.min, row.max) == (values.min(), values.max())
        assert row.mean == pytest.approx(np.average(values, weights=group.w), rel=1e-12)


@pytest.mark.parametrize("count", [20_000, 20_001])
def test_a_few_quantiles_of_a_long_series_with_equal_weights(count):
    values = np.random.default_rng(0).normal(size=(2, count))
    us = [0.5, 0.25, 0.75]
    found = quantiles.sorted_quantiles(values, np.full(values.shape, 0.1), quantiles.levels_for(us))
    assert (found == np.quantile(values, us, axis=1, method="inverted_cdf").T).all()
