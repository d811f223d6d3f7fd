"""Sparse designs give what the plain arrays do, and fits on them what statsmodels does."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sfx_duck as sfx
from sfx_duck.engine import design_matrix, products
from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.engine.design_matrix import DenseDesign, DesignMatrix, SparseDesign
from sfx_duck.formula.layout import Product
from sfx_duck.models.mean import elimination
from sfx_duck.sample import sample, staging
from tests.support import table

LEVELS = 60


def with_a_large_factor(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": rng.integers(0, 2, rows), "x": rng.normal(size=rows)})
    data["f"] = rng.integers(0, LEVELS, rows)
    data["w"] = rng.uniform(0.5, 2, rows)
    data["school"] = rng.integers(0, 40, rows)
    data["y"] = data.d * (1 + data.x) + np.sin(data.f) + rng.normal(size=rows)
    data["hit"] = (data.y + rng.logistic(size=rows) > 0.5).astype(int)
    return data


def test_the_sums_of_a_design():
    check_sums(SparseDesign.from_values, 300)
    check_sums(SparseDesign.from_values, 0)
    check_sums(DenseDesign, 300)


def check_sums(kind, rows):
    rng = np.random.default_rng(1)
    z = rng.normal(size=(50, rows)) * (rng.random((50, rows)) < 0.06)
    beta, weights = rng.normal(size=(3, 50)), rng.normal(size=(2, rows))
    groups, symmetric = rng.integers(0, 7, rows), beta.T @ beta
    members = groups == np.arange(7)[:, None]
    ours = kind(z)
    pairs = [
        (ours.values, z),
        (beta @ ours, beta @ z),
        (beta[0] @ ours.take_rows(slice(5, 20)), beta[0] @ z[:, 5:20]),
        (ours.take_columns(np.array([1, 8])).values, z[[1, 8]]),
        (ours.totals(weights), weights @ z.T),
        (ours.gram(weights[0]), (z * weights[0]) @ z.T),
        (ours.gram(weights[0] ** 2), (z * weights[0] ** 2) @ z.T),
        (ours.totals_by_group(groups, 7), z @ members.T),
        (
            ours.grams_by_group(weights[0], groups, 7),
            np.einsum("gi,ji,ki->gjk", members * weights[0], z, z).reshape(7, -1),
        ),
        (ours.quadratic_forms(symmetric), ((beta @ z) ** 2).sum(axis=0)),
        (ours.reach(), np.abs(z).max(axis=1, initial=0)),
    ]
    for actual, expected in pairs:
        np.testing.assert_allclose(np.asarray(actual), expected, atol=1e-12)
    # Ties between effects must survive where one batch is sparse and another is dense.
    assert np.array_equal(ours.in_column_order(beta[0]), DenseDesign(z).in_column_order(beta[0]))


def test_entries_are_found_term_by_term():
    rng = np.random.default_rng(2)
    f, g = rng.integers(-1, 40, (2, 500)).astype(np.int16)
    x = rng.integers(0, 3, 500) * 100.0
    columns = Batch({KEY: np.arange(500), "f": f, "g": g, "x": x}, None).columns.narrowed("fgx")
    expected = {Product(): np.ones(500), Product(0.0): np.zeros(500)}
    expected[Product(2.0, (("x", None), ("x", None)))] = 2 * x**2
    for level in range(1, 38):
        expected[Product(parts=(("f", level),))] = f == level
        expected[Product(parts=(("x", None), ("f", level)))] = x * (f == level)
        expected[Product(parts=(("f", level), ("g", level % 3)))] = (f == level) & (g == level % 3)
    twice = Product(parts=(("g", 5),))
    ours = products.design_of(columns, 500, (*expected, twice, twice))
    assert isinstance(ours, SparseDesign)
    assert np.array_equal(ours.values, [*expected.values(), g == 5, g == 5])
    assert isinstance(DesignMatrix.of(ours.values), SparseDesign)


def test_a_sparse_fit_with_an_alias_agrees_with_statsmodels():
    data = with_a_large_factor(3000).assign(low=lambda rows: (rows.f < 3) * 1.0)
    fit = sfx.fit("hit ~ d * x + C(f) + low", data, var="d", method="logit", draws=3)
    assert isinstance(fit._fitted.sample.rows.single_batch.design, SparseDesign)
    ours = table(fit, "coefficients").set_index("term").estimate
    theirs = smf.logit("hit ~ d * x + C(f)", data).fit(disp=False, tol=1e-12).params
    assert list(ours.index[ours.isna()]) == ["low"]
    assert list(ours[["d", "x", "d:x"]]) == pytest.approx(list(theirs[["d", "x", "d:x"]]), abs=1e-8)


@pytest.mark.extended
def test_a_column_that_is_nearly_an_alias_is_kept():
    data = with_a_large_factor(2000)
    data["near"] = (data.f < 3) + 1e-8 * (data.y > 2)
    fit = sfx.fit("y ~ d + C(f) + near", data, var="d", draws=2)
    assert table(fit, "coefficients").estimate.notna().all()


def test_elimination_solves_regular_hessians_and_skips_empty_levels():
    rng = np.random.default_rng(3)
    levels = np.arange(1000) % 50
    z = np.vstack([np.ones(1000), levels == np.arange(1, 50)[:, None], rng.normal(size=1000)])
    # All rows, all but a level with a column, and all but the level without one.
    weights = rng.random(1000) * (levels != np.array([[-1], [7], [0]]))
    hessians, scores = (z * weights[:, None]) @ z.T, weights * rng.normal(size=1000) @ z.T
    is_solved, steps, is_empty = elimination.eliminate_levels(hessians, scores)
    assert list(is_solved) == [True, True, False]
    assert np.argwhere(is_empty).tolist() == [[1, 7]]
    for problem in (0, 1):
        expected = np.linalg.lstsq(hessians[problem], scores[problem])[0]
        np.testing.assert_allclose(steps[problem], expected, atol=1e-10)


@pytest.mark.extended
def test_a_pilot_of_few_rows_for_each_level_does_not_mislead(monkeypatch):
    data = with_a_large_factor(45_000)
    monkeypatch.setattr(sample, "_PILOT_ROWS", 4 * LEVELS)
    fit = sfx.fit("hit ~ d + x + C(f)", data, var="d", method="logit", refit="linear", draws=3)
    theirs = smf.logit("hit ~ d + x + C(f)", data).fit(disp=False, tol=1e-12).params
    ours = table(fit, "coefficients").set_index("term").estimate
    assert list(ours[["d", "x"]]) == pytest.approx(list(theirs[["d", "x"]]), abs=1e-8)
    assert not any("influential" in note.text for note in fit._fitted.notes)


@pytest.mark.extended
@pytest.mark.parametrize(
    "options",
    [
        {"refit": "exact"},
        {"refit": "linear", "weights": "w"},
        {"refit": "linear", "cluster": "school"},
    ],
)
def test_sparse_draws_are_the_dense_ones(options, monkeypatch):
    def curve():
        data = with_a_large_factor(30_000)
        result = sfx.spe("hit ~ d * x + C(f)", data, var="d", method="logit", draws=8, **options)
        return table(result, "spe").select_dtypes("number")

    monkeypatch.setattr(staging, "ONE_BATCH_ROWS", 1000)
    monkeypatch.setattr(staging, "BATCH_ROWS", 8192)
    monkeypatch.setattr(sample, "_PILOT_ROWS", 10_000)
    sparse = curve()
    monkeypatch.setattr(products, "FEWEST_SPARSE_COLUMNS", np.inf)
    monkeypatch.setattr(design_matrix, "FEWEST_SPARSE_COLUMNS", np.inf)
    monkeypatch.setattr(elimination, "_FEWEST_LEVELS", np.inf)
    np.testing.assert_allclose(sparse, curve(), rtol=0, atol=1e-8)
