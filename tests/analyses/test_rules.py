"""Rules of inference that a wrong sign or constant would change without breaking anything."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import sfx_duck as sfx
from sfx_duck.tables.verdicts import varying_in_model
from tests.analyses.test_noise import PLACEBO, placebo
from tests.support import draws_of, people, table


def test_populations_are_chosen_by_benjamini_and_hochberg():
    rng = np.random.default_rng(0)
    beyond_bonferroni = 0
    for _ in range(50):
        p_values = rng.random(8) ** 3
        rows = [{"population": k, "p_value": p, "sd": 1} for k, p in enumerate(p_values)]
        expected, *_ = multipletests(p_values, 0.1, "fdr_bh")
        assert varying_in_model(rows, 0.1) == np.flatnonzero(expected).tolist()
        beyond_bonferroni += expected.sum() > (p_values <= 0.1 / 8).sum()
    assert beyond_bonferroni > 20


def test_one_implicate_errs_by_sampling_and_twice_the_variance_between_implicates():
    data = people(400)
    slopes = np.array([-0.3, 0, 0.1, 0.4])
    implicates = [
        data.assign(m=m, y=data.y + slope * data.d * data.x) for m, slope in enumerate(slopes)
    ]
    options = {"var": "d", "draws": 2000, "row_id": "id"}
    imputed = sfx.fit("y ~ d * x", pd.concat(implicates), imputations="m", **options)
    alone = sfx.fit("y ~ d * x", implicates[0], **options)

    def variance(fit):
        return fit._fitted.first.coefficient_errors()[:, 0, -1].var()

    assert variance(imputed) - variance(alone) == pytest.approx(2 * slopes.var(ddof=1), rel=0.1)


def test_the_robust_band_is_stretched_towards_a_flat_truth():
    """Without its reach, the band's inner edge is the curve net of its bias: the average."""
    left_over = []
    for seed in range(8):
        result = sfx.spe(PLACEBO, placebo(seed), var="d", us=[0.05, 0.95], draws=99)
        curve = table(result, "spe")
        reach = 1.08 * (curve.uniform_upper - curve.estimate)
        inner_width = (curve.robust_lower + reach)[1] - (curve.robust_upper - reach)[0]
        left_over.append(inner_width / (curve.estimate[1] - curve.estimate[0]))
    assert np.median(left_over) < 0.3


def test_few_clusters_widen_tests_by_students_t():
    data = people().assign(school=lambda rows: rows.id % 12)
    fit = sfx.fit("y ~ d * x", data, var="d", cluster="school", draws=99)
    curve = table(fit.spe(us=[0.3]), "spe")
    reach = (curve.pointwise_upper - curve.estimate) / curve.se
    assert reach[0] == pytest.approx(stats.t.ppf(0.95, 11))
    # No draw is as far out as so strong a pattern, so its p-value is 1 / 100 on the normal scale.
    p_value = table(fit.spe(), "variation").p_value[0]
    assert p_value == pytest.approx(2 * stats.t.sf(stats.norm.isf(0.005), 11))


def test_a_contrast_is_tested_by_its_largest_difference():
    fit = sfx.fit("y ~ d * z", people(), var="d", by="g", draws=99, bias_correct=False)
    result = fit.contrast("a", "c", us=[0.2, 0.5, 0.8])
    draws = draws_of(result).query("quantity == 'spe_contrast'")
    values = draws.pivot(index="draw", columns="u", values="estimate").to_numpy()
    found = table(result, "spe_contrast").query("quantity == 'spe'")
    se = found.se.to_numpy()
    largest = (np.abs(values[1:] - values[0]) / se).max(axis=1)
    assert found.p_joint[0] == (1 + np.sum(largest >= np.abs(values[0] / se).max())) / 100
