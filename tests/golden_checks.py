"""Compare every value of a golden case, on whichever engine holds the data."""

import numpy as np
import pandas as pd

import sfx_duck as sfx
from tests.support import golden_table, table

CASES = ["mortgage_logit", "mortgage_probit_continuous", "wage_categorical", "wage_ols", "wage_qr"]
KEYS = {
    "spe": ["u"],
    "ape": [],
    "ca_moments": ["variable", "level"],
    "ca_dist": ["variable", "affected", "value"],
    "subpop_stats": ["affected", "variable"],
}


def check_case(case, data, frame=None):
    """`frame` is the data in pandas. By default the case's SQL builds it."""
    fit = sfx.fit(case["formula"], data, replicate_weights="rw[0-9]+", refit="exact", **case["fit"])
    curve = fit.spe(**case["spe"])
    results = {"spe": curve, "ape": curve}
    if "ca_moments" in case:
        results["ca_moments"] = fit.ca(**case["ca_moments"])
    if "ca_dist" in case:
        results["ca_dist"] = fit.ca(interest="dist", **case["ca_dist"])
    if "subpop" in case:
        results["subpop_stats"] = fit.subpop(**case["subpop"])
    expected, run = dict(case["expected"]), table(curve, "runs").iloc[0]
    assert run.rows_used == expected.pop("rows")
    for name, count in expected.pop("unit_counts", {}).items():
        found = results["subpop_stats"].tables["units"][f"sfx_{name}"].sum().execute()
        assert abs(found - count) <= (0.01 * count if name.endswith("set") else 0), name
    for name, rows in expected.items():
        rows = pd.DataFrame(rows)
        if name == "ca_moments":
            rows = _clipped(rows, case, golden_table(case) if frame is None else frame)
        _check_table(name, table(results[name], name), rows, case, run.draws)


def _clipped(rows, case, frame):
    """R's corrected means may leave their variable's range. Ours stop at its ends."""
    data = frame.query(case["fit"].get("subgroup", "index >= 0").replace(" = ", "=="))
    ends = [
        (0, 1) if pd.notna(level) else (data[name].min(), data[name].max())
        for name, level in zip(rows.variable, rows.level, strict=True)
    ]
    low, high = np.array(ends, float).T
    means = {side: rows[side].clip(low, high) for side in ("most", "least")}
    return rows.assign(**means, diff=rows["diff"].clip(low - high, high - low))


def _check_table(name, found, expected, case, draws):
    assert len(found) == len(expected), name
    if KEYS[name]:
        found, expected = (frame.sort_values(KEYS[name]) for frame in (found, expected))
    for column in expected:
        if column in ("variable", "level", "affected"):
            assert list(found[column].fillna("")) == list(expected[column].fillna(""))
            continue
        ours, theirs = found[column].to_numpy(float), expected[column].to_numpy(float)
        assert (np.isnan(ours) == np.isnan(theirs)).all(), (name, column)
        allowed = case["tolerance"] * np.fmax(1, np.abs(theirs))
        if column.startswith("p_"):
            allowed = 1 / (draws + 1) + 1e-9
        assert not (np.abs(ours - theirs) > allowed).any(), (name, column, ours - theirs)
