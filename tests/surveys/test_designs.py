"""Clusters, strata and replicate weights, against the formulas of survey sampling."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats

import sfx_duck as sfx
from tests.support import draws_of, people, shared, table

REFITS = pytest.mark.parametrize("refit", ["exact", "linear"])


def clustered(rows=3000, clusters=120, strata=10):
    data, rng = people(rows), np.random.default_rng(3)
    school = data.id % clusters
    data["y"] += data.d * (rng.normal(size=clusters)[school] + school % strata)
    # Cluster ids start again in each stratum.
    return data.assign(school=school, stratum=school % strata, psu=school // strata)


def linearised_se(data, cluster, stratum=None):
    """The standard error of d's coefficient in a weighted regression on d alone."""
    model = smf.wls("y ~ d", data, weights=data.w).fit()
    x = model.model.exog
    influence = (x @ model.normalized_cov_params.to_numpy())[:, 1] * model.resid * data.w
    strata = data[stratum] if stratum else 0 * data.id
    cluster_totals = influence.groupby([strata, data[cluster]]).sum()
    variances = cluster_totals.groupby(level=0).agg(lambda totals: len(totals) * totals.var())
    return np.sqrt(variances.sum())


def average(data, formula="y ~ d", **options):
    return table(sfx.spe(formula, data, var="d", **options), "ape").iloc[0]


@REFITS
def test_nhanes_agrees_with_the_survey_package(refit):
    def curve(**design):
        formula, path = "HI_CHOL ~ RIAGENDR + agecat + C(race)", shared("data/nhanes.parquet")
        options = {"weights": "WTMEC2YR", "draws": 2000, "bias_correct": False, "refit": refit}
        return sfx.spe(formula, path, var="RIAGENDR", **options, **design)

    designed = curve(strata="SDMVSTRA", cluster="SDMVPSU")
    run, ape = table(designed, "runs").iloc[0], table(designed, "ape").iloc[0]
    assert (run.rows_used, run.degrees_of_freedom) == (7846, 16)
    assert ape.estimate == pytest.approx(0.02013197, abs=1e-8)
    assert ape.se == pytest.approx(0.00791516, rel=0.05)
    assert table(curve(), "ape").se[0] == pytest.approx(0.00917293, rel=0.08)


@REFITS
@pytest.mark.parametrize(
    ("design", "cluster", "stratum"),
    [
        ({"cluster": "school"}, "school", None),
        ({"cluster": "school", "bootstrap": "weighted"}, "school", None),
        ({"cluster": "psu", "strata": "stratum"}, "psu", "stratum"),
        ({"strata": "stratum"}, "id", "stratum"),
    ],
)
def test_errors_agree_with_linearisation(design, cluster, stratum, refit):
    data = clustered()
    ape = average(data, weights="w", draws=1500, refit=refit, **design)
    assert ape.se == pytest.approx(linearised_se(data, cluster, stratum), rel=0.06)


@pytest.mark.parametrize("stratum", [None, "stratum"])
def test_many_clusters_are_resampled_whole_in_buckets(stratum):
    data = clustered(120_000, 12_000)
    curve = sfx.spe("y ~ d", data, var="d", weights="w", cluster="school", strata=stratum)
    assert table(curve, "runs").resampling_unit[0] == "bucket"
    assert table(curve, "ape").se[0] == pytest.approx(
        linearised_se(data, "school", stratum), rel=0.1
    )


def multipliers(data, **design):
    fit = sfx.fit("y ~ d * x", data, var="d", draws=60, **design)
    return fit.weight_columns().to_pandas().set_index("id").filter(regex=r"sfx_w\d").loc[data.id]


def test_rao_wu_picks_all_but_one_cluster_of_each_stratum():
    data = clustered(600, 30, 10)
    by_cluster = multipliers(data, cluster="psu", strata="stratum").groupby(
        [data.stratum, data.psu]
    )
    assert (by_cluster.nunique() == 1).all(axis=None)
    picks = by_cluster.first() * 2 / 3
    assert set(picks.to_numpy().ravel()) == {0, 1, 2}
    assert (picks.groupby(level=0).sum() == 2).all(axis=None)


def test_a_subgroup_or_missing_values_remove_no_cluster():
    data, design = clustered(600, 30, 10), {"cluster": "psu", "strata": "stratum"}
    whole = multipliers(data, **design)
    pd.testing.assert_frame_equal(multipliers(data, subgroup="psu = 1", **design), whole)
    incomplete = data.assign(x=data.x.mask(data.school == 4))
    fit = sfx.fit("y ~ d * x", incomplete, var="d", draws=60, **design)
    kept = fit.weight_columns().to_pandas().set_index("id").sort_index().filter(regex=r"sfx_w\d")
    pd.testing.assert_frame_equal(kept, whole.loc[kept.index])


def test_few_clusters_widen_intervals_by_students_t():
    curve = table(sfx.spe("y ~ d * x", clustered(600, 6, 1), var="d", cluster="school"), "spe")
    middle = curve.iloc[4]
    assert (middle.pointwise_upper - middle.estimate) / middle.se == pytest.approx(
        stats.t.ppf(0.95, 5)
    )


def test_a_stratum_of_one_cluster_is_named_and_has_remedies():
    data = clustered(900, 30, 10).query("stratum != 7 or psu == 0")
    design = {"cluster": "psu", "strata": "stratum"}
    with pytest.raises(sfx.DataError, match=r"Stratum '7' has one cluster.*lonely_strata"):
        average(data, **design)
    is_lonely = (data.stratum == 7).to_numpy()
    values = {}
    for remedy in ("certainty", "adjust", "merge"):
        lonely = multipliers(data, lonely_strata=remedy, **design)[is_lonely]
        values[remedy] = set(lonely.to_numpy().ravel().round(4))
    assert (values["certainty"], values["adjust"]) == ({1}, {0, 2})
    assert {0, 1.3333} <= values["merge"] <= {0, 1.3333, 2.6667, 4}


def with_replicates(kind):
    """Half-samples of 31 strata, and the successive differences of the ACS."""
    data, signs = people(1240), linalg.hadamard(32)[1:]
    if kind == "sdr":
        factors = 1 + (signs[data.id % 31] - signs[(data.id + 1) % 31]) / 2**1.5
        factors[:5] = 1 + 2 * (factors[:5] - 1)
    else:
        half = signs[data.id % 31] * np.where(data.id // 31 % 2, 1, -1)[:, None]
        factors = 1 + half * (0.7 if kind == "fay" else 1)
    replicates = pd.DataFrame(factors * data[["w"]].to_numpy()).add_prefix("rep")
    return data.join(replicates), replicates


@pytest.mark.every_case_is_quick
@REFITS
@pytest.mark.parametrize(("kind", "factor"), [("sdr", 4), ("brr", 1), ("fay", 1 / 0.7**2)])
def test_published_replicates_follow_their_variance_formula(kind, factor, refit):
    data, replicates = with_replicates(kind)
    assert (replicates.min(axis=None) < 0) == (kind == "sdr")
    x = np.column_stack([np.ones(len(data)), data.x, data.d, data.d * data.x])

    def effect(w):
        beta = np.linalg.solve((x.T * w) @ x, (x.T * w) @ data.y)
        return np.average(beta[2] + beta[3] * data.x, weights=w)

    full = effect(data.w.to_numpy())
    se = np.sqrt(factor * np.mean([(effect(w) - full) ** 2 for w in replicates.T.to_numpy()]))
    options = {"replicate_weights": r"rep\d+", "replicate_type": kind, "refit": refit}
    if kind == "fay":
        options["fay_rho"] = 0.3
    ape = average(data, "y ~ d * x", weights="w", **options)
    assert ape.estimate == pytest.approx(full)
    assert ape.se == pytest.approx(se, rel=1e-9 if refit == "exact" else 0.03)
    assert (ape.upper - ape.estimate) / ape.se == pytest.approx(1.645, abs=0.08)


@pytest.mark.extended
@pytest.mark.parametrize(("method", "outcome"), [("logit", "hit"), ("qr", "y")])
def test_negative_replicates_serve_every_analysis(method, outcome):
    data, _ = with_replicates("sdr")
    options = {"var": "d", "method": method, "weights": "w"}
    if method == "qr":
        options["taus"] = [0.3, 0.5, 0.7]
    replicated = sfx.fit(
        f"{outcome} ~ d * x", data, replicate_weights=r"rep\d+", replicate_type="sdr", **options
    )
    resampled = sfx.fit(f"{outcome} ~ d * x", data, draws=200, **options)
    for name, column, analyse in (
        ("spe", "se", lambda fit: fit.spe()),
        ("ca_moments", "diff_se", lambda fit: fit.ca(variables=["z", "w"])),
        ("ca_dist", "se", lambda fit: fit.ca(variables=["z"], interest="dist")),
        ("populations", "most_set_units", lambda fit: fit.subpop()),
    ):
        from_replicates = table(analyse(replicated), name)[column].mean()
        from_resampling = table(analyse(resampled), name)[column].mean()
        assert 0.7 < from_replicates / from_resampling < 1.35, name
    assert draws_of(replicated.spe()).draw.max() == 32
