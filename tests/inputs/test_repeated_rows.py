"""The warning of copied rows and undeclared implicates."""

import numpy as np
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.sample import sample, staging


def people(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "id": np.arange(n),
            "d": (rng.random(n) < 0.3) * 1,
            "age": rng.integers(20, 70, n),
            "income": rng.normal(size=n),
        }
    )
    return data.assign(y=data.d + rng.normal(size=n), hit=(rng.random(n) < 0.4) * 1)


def implicates(imputed, share, n=400):
    """Five shuffled copies, in which a share of the people have other values of some columns."""
    rng = np.random.default_rng(1)
    data = pd.concat([people(n).assign(implicate=k) for k in range(5)], ignore_index=True)
    for name in imputed:
        data[name] += (rng.random(n) < share)[data.id] * rng.normal(size=len(data))
    return data.sample(frac=1, random_state=0)


def said(data, formula="y ~ d * (age + income)", **options):
    return " ".join(sfx.fit(formula, data, var="d", draws=2, threads=1, **options).warnings)


@pytest.mark.parametrize("formula", ["y ~ d * income", "hit ~ d * income", "y ~ d"])
def test_rows_drawn_with_replacement_are_copies(formula):
    data = people().sample(frac=1, replace=True, random_state=0)
    assert f"{data.duplicated().mean():.0%} of the rows are copies" in said(data, formula)
    assert not said(data, formula, cluster="id")


@pytest.mark.parametrize(
    ("imputed", "share"), [([], 0), (["y", "income"], 0.4), (["income"], 1), (["y"], 1)]
)
def test_stacked_implicates_are_found(imputed, share):
    data = implicates(imputed, share)
    assert "sets of 5" in said(data)
    assert not said(data, imputations="implicate", row_id="id")


def test_sets_are_read_whole_where_the_pilot_splits_them(monkeypatch):
    monkeypatch.setattr(staging, "ONE_BATCH_ROWS", 1000)
    monkeypatch.setattr(staging, "BATCH_ROWS", 2048)
    monkeypatch.setattr(sample, "_PILOT_ROWS", 1000)
    assert "sets of 5" in said(implicates(["y", "income"], 0.4, n=2000))


def test_discrete_data_and_factorial_experiments_are_not_copies():
    data = people(3000)
    for formula in ("hit ~ d * age", "round ~ d * age", "round ~ d"):
        assert not said(data.assign(round=data.y.round(1)), formula)
    cells = data.assign(d=data.id % 2, dose=data.id // 2 % 25, site=data.id // 50 % 12)
    assert not said(cells, "y ~ d * (dose + site)")
