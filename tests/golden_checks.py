"""Compare every value of a golden case, on whichever engine holds the data."""

import functools

import numpy as np
import pandas as pd
from scipy import stats

import sfx_duck as sfx
from tests import oracle
from tests.support import golden, golden_table, table

CASES = ["mortgage_logit", "mortgage_probit_continuous", "wage_categorical", "wage_ols", "wage_qr"]
KEYS = {
    "spe": ["u"],
    "ape": [],
    "ca_moments": ["variable", "level"],
    "ca_dist": ["variable", "affected", "value"],
    "subpop_stats": ["affected", "variable"],
}


@functools.cache
def converged_probit_values():
    """R's glm scores with the expected Hessian. One applicant has p_irat = 3, which makes it
    oscillate or diverge in about a sixth of this case's draws, so the stored values are not
    those of the maximum likelihood fits. These are."""
    case = golden("mortgage_probit_continuous")
    frame = golden_table(case)
    p, black = frame.p_irat, frame.black
    rest = frame[["ccred", "pubrec", "ltv_med", "ltv_high"]]
    x = np.column_stack([p, p**2, black * p, black, np.ones(len(p)), rest])
    weights = np.vstack([np.ones(len(p)), frame.filter(regex="^rw").T])
    beta = oracle.probit_draws(x, frame.deny.to_numpy(float), weights)
    slopes = beta[:, :3] @ np.stack([np.ones(len(p)), 2 * p, black])
    effects, weights = (stats.norm.pdf(beta @ x.T) * slopes)[:, black == 1], weights[:, black == 1]
    us, asked = [row["u"] for row in case["expected"]["spe"]], case["ca_moments"]
    described = frame.loc[black == 1, asked["variables"]]
    return {
        "rows": len(frame),
        **oracle.curve_tables(effects, weights, us, case["fit"]["alpha"]),
        "ca_moments": oracle.moment_table(effects, weights, described, asked["u"]),
    }


def check_case(case, data, as_stored=False):
    if case["fit"].get("method") == "probit" and not as_stored:
        case = case | {"expected": converged_probit_values()}
    fit = sfx.fit(case["formula"], data, replicate_weights="rw[0-9]+", refit="exact", **case["fit"])
    curve = fit.spe(**case["spe"])
    results = {"spe": curve, "ape": curve, "ca_moments": fit.ca(**case["ca_moments"])}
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
        _check_table(name, table(results[name], name), pd.DataFrame(rows), case, run.draws)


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
