"""Data and small helpers that many tests share."""

import json
import os
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
MORTGAGE = (
    "deny ~ black + p_irat + hse_inc + ccred + mcred + pubrec + ltv_med + ltv_high + denpmi"
    " + selfemp + single + hischl"
)
WAGE = "lnw ~ male*(ms + (exp1 + exp2 + exp3 + exp4)*educ + occ + ind + region)"
PERCENTILES = [k / 100 for k in range(2, 99)]


def shared(name):
    path = SHARED / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{path} is absent")
    return path


def golden(name):
    return json.loads(shared(f"golden/{name}.json").read_text())


def golden_table(case):
    con = duckdb.connect()
    con.execute("SET file_search_path = ?", [str(shared(""))])
    return con.sql(case["sql"]).to_df()


def table(result, name):
    return result.tables[name].to_pandas()


def numbers(result, name):
    return table(result, name).select_dtypes("number").to_numpy(float)


def people(n=600, seed=0):
    """Effects of d that vary with x and g, for every kind of outcome."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": np.arange(n),
            "d": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "z": rng.uniform(0.5, 3, n),
            "g": rng.choice(["a", "b", "c"], n),
            "w": rng.uniform(0.5, 3, n),
        }
    )
    eta = 0.3 * frame.z - 0.6 + frame.d * (0.6 + 0.5 * frame.x + 0.4 * (frame.g == "b"))
    frame["y"] = eta + rng.normal(size=n)
    frame["hit"] = (rng.random(n) < 1 / (1 + np.exp(-eta))).astype(int)
    frame["visits"] = rng.poisson(np.exp(eta / 2))
    frame["cost"] = rng.gamma(3, np.exp(eta / 2) / 3)
    return frame


def quantile(values, weights, u):
    """Q(u), written plainly."""
    order = np.argsort(values)
    reached = np.cumsum(np.asarray(weights, float)[order])
    return np.asarray(values)[order][np.argmax(reached >= u * reached[-1] * (1 - 1e-12))]


def draws_of(result):
    """The table that `write(draws=True)` stores."""
    return result._analyses[0].draws().to_pandas()
