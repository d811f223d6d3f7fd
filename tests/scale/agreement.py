"""How far linear draws are from exact ones, under the same weights."""

import numpy as np
import pandas as pd

import sfx_duck as sfx
from tests.support import draws_of, table

SE_COLUMNS = {
    "spe": ["se"],
    "ape": ["se"],
    "ca_moments": ["most_se", "least_se", "diff_se"],
    "ca_dist": ["se"],
}


def analyse(formula, data, variables, **options):
    """The result of each analysis of one fit, by the name of its table, or as "subpop"."""
    fit = sfx.fit(formula, data, **options)
    curve = fit.spe()
    return {
        "spe": curve,
        "ape": curve,
        "ca_moments": fit.ca(variables=variables),
        "ca_dist": fit.ca(variables=variables[:1], interest="dist", grid=[0.1, 0.3, 0.5, 0.7, 0.9]),
        "subpop": fit.subpop(variables=variables[:1]),
    }


def gaps(linear, exact):
    """A frame with a row for each entry of two `analyse` results, and three columns.

    `estimate` is the largest relative gap of the estimates. `draws` is the gap of the draws in
    standard errors, and `se` the relative gap of those errors, each as a root mean square.
    """
    by_table = {name: _table_gaps(linear[name], exact[name], name) for name in SE_COLUMNS}
    by_table["subpop"] = _size_gaps(linear["subpop"], exact["subpop"])
    frame = pd.DataFrame(by_table).T
    # pandas' max skips NaN, so a caller would not see one.
    assert np.isfinite(frame).all(axis=None), by_table
    return frame


def _table_gaps(linear, exact, name):
    linear_draws, exact_draws = _draws(linear, name), _draws(exact, name)
    assert np.isfinite(linear_draws).all() and np.isfinite(exact_draws).all(), name
    rounding = 1e-9 * np.abs(exact_draws).max()

    spread = exact_draws[1:].std(axis=0)
    varies = spread > rounding
    gaps_in_errors = (linear_draws - exact_draws)[:, varies] / spread[varies]

    linear_se = table(linear, name)[SE_COLUMNS[name]].to_numpy().ravel()
    exact_se = table(exact, name)[SE_COLUMNS[name]].to_numpy().ravel()
    has_se = exact_se > rounding
    return {
        "estimate": np.abs(linear_draws[0] - exact_draws[0]).max() / np.abs(exact_draws[0]).max(),
        "draws": _root_mean_square(gaps_in_errors[1:]),
        "se": _root_mean_square(linear_se[has_se] / exact_se[has_se] - 1),
    }


def _size_gaps(linear, exact):
    """The relative gaps in size: of the groups as `estimate`, and of their sets as `draws`."""
    linear_sizes = table(linear, "populations").filter(like="_units")
    exact_sizes = table(exact, "populations").filter(like="_units")
    change = (linear_sizes / exact_sizes - 1).abs()
    return {
        "estimate": change[["least_units", "most_units"]].to_numpy().max(),
        "draws": change[["least_set_units", "most_set_units"]].to_numpy().max(),
        "se": 0.0,
    }


def _draws(result, name):
    """(draws + 1, k): the stored draws behind one table."""
    rows = draws_of(result)
    is_wanted = rows.quantity == name if name in ("spe", "ape") else rows.quantity != "coefficient"
    rows = rows[is_wanted]
    return rows.estimate.to_numpy().reshape(-1, rows.draw.max() + 1).T


def _root_mean_square(values):
    assert values.size, "nothing varies, so nothing was compared"
    return float(np.sqrt(np.mean(values**2)))
