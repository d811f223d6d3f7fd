"""The method written plainly, one draw at a time, on statsmodels' fits. It shares no code."""

import numpy as np
import statsmodels.api as sm
from scipy import stats

from tests.support import quantile


def probit_draws(x, y, weights):
    """Newton's method with the observed Hessian, on rows repeated by their whole weights."""
    rows = [np.repeat(np.arange(len(y)), w.astype(int)) for w in weights]
    fits = [sm.Probit(y[r], x[r]).fit(method="newton", tol=1e-12, disp=False) for r in rows]
    assert all(fit.mle_retvals["converged"] for fit in fits)
    return np.array([fit.params for fit in fits])


def corrected(values):
    """Of (draws + 1, quantities): the bias-corrected estimate, its se, and each draw's z."""
    se = stats.iqr(values[1:], axis=0) / (2 * stats.norm.ppf(0.75))
    return 2 * values[0] - values[1:].mean(axis=0), se, np.abs(values[1:] - values[0]) / se


def curve_tables(effects, weights, us, alpha):
    draws = list(zip(effects, weights, strict=True))
    centre, se, z = corrected(np.array([[quantile(e, w, u) for u in us] for e, w in draws]))
    spe = {"u": us, "estimate": np.sort(centre), "se": se}
    for band, k in (
        ("pointwise", stats.norm.ppf(1 - alpha / 2)),
        ("uniform", np.quantile(z.max(axis=1), 1 - alpha)),
    ):
        spe[f"{band}_lower"] = np.sort(spe["estimate"] - k * se)
        spe[f"{band}_upper"] = np.sort(spe["estimate"] + k * se)
    centre, se, z = corrected(np.array([[np.average(e, weights=w)] for e, w in draws]))
    reach = np.quantile(z, 1 - alpha) * se
    ape = {"estimate": centre, "se": se, "lower": centre - reach, "upper": centre + reach}
    return {"spe": spe, "ape": ape}


def moment_table(effects, weights, frame, u):
    def means(signed):
        return np.array(
            [
                np.average(frame, axis=0, weights=w * (e <= quantile(e, w, u) + 1e-13))
                for e, w in zip(signed, weights, strict=True)
            ]
        )

    most, least = means(-effects), means(effects)
    found = {"variable": list(frame), "level": [None] * frame.shape[1]}
    for name, values in (("most", most), ("least", least), ("diff", most - least)):
        found[name], found[f"{name}_se"], z = corrected(values)
    tested = np.abs(found["diff"]) / found["diff_se"]
    for name, largest in (("p_pointwise", z), ("p_category", z), ("p_joint", z.max(1)[:, None])):
        found[name] = (1 + (largest >= tested).sum(axis=0)) / len(effects)
    return found
