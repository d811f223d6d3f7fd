"""Jackknives, and replicate columns that are not what the call says."""

import numpy as np
import pytest
from scipy import stats

import sfx_duck as sfx
from tests.support import golden, people, shared, table
from tests.surveys import replicates

DATA = people(1500)
PSU = DATA.id.to_numpy()
FACTORS = {
    "jk1": replicates.delete_a_group(PSU, 50),
    "jk2": replicates.paired(PSU, 60),
    "sdr": replicates.successive_differences(PSU, 80),
    "fay": replicates.fay(PSU, 80, 0.3),
    "bootstrap": np.random.default_rng(0).poisson(1.0, (1500, 100)) * 1.0,
}


def fitted(data, **options):
    defaults = {"var": "d", "weights": "w", "replicate_weights": r"rw\d+", "draws": 200}
    return sfx.fit("y ~ d * x", data, **defaults | options)


def average(data, **options):
    return table(fitted(data, **options).spe(), "ape").iloc[0]


@pytest.mark.parametrize("name", ["nhanes_jackknife", "pisa_plausible_values"])
def test_agrees_with_r(name):
    case = golden("surveys")[name]
    ape = table(sfx.spe(case["formula"], shared(f"data/{name}.parquet"), **case["fit"]), "ape")
    for column, value in case["ape"].items():
        assert ape[column][0] == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(("kind", "scale", "freedom"), [("jk1", 0.98, 49), ("jk2", 1, 60)])
def test_a_jackknife_follows_its_formula(kind, scale, freedom):
    data = replicates.beside(DATA, FACTORS[kind])
    estimate, variance = replicates.by_formula(DATA, FACTORS[kind], scale)
    scales = [scale] * FACTORS[kind].shape[1]
    for options in [
        {"replicate_type": kind},
        {"replicate_type": "jackknife", "replicate_scale": scales},
    ]:
        result = fitted(data, **options).spe()
        ape = table(result, "ape").iloc[0]
        assert [ape.estimate, ape.se] == pytest.approx([estimate, variance**0.5], rel=1e-9)
        assert not result.notes
    middle = table(result, "spe").iloc[4]
    assert (middle.pointwise_upper - middle.estimate) / middle.se == pytest.approx(
        stats.t.ppf(0.95, freedom)
    )


@pytest.mark.parametrize("kind", ["jk1", "jk2", "sdr"])
def test_percentiles_and_groups_have_a_bootstraps_errors(kind):
    """By the plain formula a jackknife's are erratic, and sdr's up to 1.4 times too large."""
    noise_values = np.random.default_rng(1).normal(size=(20, 1500))
    noise = {f"n{number}": values for number, values in enumerate(noise_values)}
    data = replicates.beside(DATA.assign(**noise), FACTORS[kind])
    replicated = fitted(data, replicate_type=kind)
    resampled = fitted(data, replicate_weights=None, draws=400)

    def group_errors(fit):
        return table(fit.ca(variables=list(noise)), "ca_moments").diff_se

    def curve_errors(fit):
        return table(fit.spe(), "spe").se

    assert (group_errors(replicated) / group_errors(resampled)).mean() == pytest.approx(1, abs=0.08)
    assert (curve_errors(replicated) / curve_errors(resampled)).between(0.7, 1.3).all()


def test_quantile_regression_under_a_jackknife():
    data, options = (
        replicates.beside(DATA, FACTORS["jk1"]),
        {"method": "qr", "taus": [0.3, 0.5, 0.7]},
    )
    resampled = average(data, replicate_weights=None, **options)
    assert average(data, replicate_type="jk1", **options).se == pytest.approx(resampled.se, rel=0.3)
    with pytest.raises(sfx.OptionError, match="inconsistent"):
        fitted(data, replicate_type="jk1", refit="exact", **options)


@pytest.mark.parametrize(
    ("kind", "likely"),
    [("jk1", "jackknife"), ("jk2", "jackknife"), ("sdr", "'sdr'"), ("fay", "fay_rho near 0.3")],
)
def test_without_a_type_only_a_bootstrap_passes(kind, likely):
    data = replicates.beside(DATA, FACTORS[kind])
    with pytest.raises(sfx.OptionError, match=f"too small. They look like .*{likely}"):
        fitted(data)
    assert likely in fitted(data, replicate_type="bootstrap").warnings[0]


@pytest.mark.extended
def test_a_wrong_type_is_warned_of():
    data = replicates.beside(DATA, FACTORS["bootstrap"])
    assert not fitted(data).notes
    assert "2.0 times too large" in fitted(data, replicate_type="sdr").warnings[0]


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["bootstrap", "sdr", "jk1"])
def test_multipliers_other_scales_and_blanks_give_the_same_numbers(kind):
    complete = replicates.beside(DATA, FACTORS[kind])
    expected = average(complete, replicate_type=kind)[["estimate", "se"]].to_numpy(float)
    blank = complete.mask((complete == 0) & complete.columns.str.startswith("rw"))
    # A bootstrap is not rescaled, and sdr has no zeros to leave blank, so those get no note.
    for data, note in [
        (replicates.beside(DATA, FACTORS[kind], weights=None), "multipliers"),
        (replicates.beside(DATA, FACTORS[kind] * 1e4), "" if kind == "bootstrap" else "divided by"),
        (blank, "" if kind == "sdr" else "Blanks count as zero"),
    ]:
        result = fitted(data, replicate_type=kind).spe()
        np.testing.assert_allclose(table(result, "ape")[["estimate", "se"]].iloc[0], expected, 1e-9)
        assert note in " ".join(result.notes) and not result.warnings


@pytest.mark.parametrize("flag", [1, 4000, np.arange(1500) % 2 / 100])
def test_a_flag_among_the_replicates_is_shown(flag):
    data = replicates.beside(DATA, FACTORS["sdr"]).assign(rw=flag)
    with pytest.raises(sfx.DataError, match="'rw' averages"):
        fitted(data, replicate_weights="^rw", replicate_type="sdr")


@pytest.mark.parametrize("weights", ["z", None])
def test_replicates_of_another_weight_are_refused(weights):
    with pytest.raises(sfx.DataError, match=r"'rw1'.* do not belong to"):
        fitted(replicates.beside(DATA, FACTORS["sdr"]), weights=weights, replicate_type="sdr")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate_type": "jackknife"}, "go together"),
        ({"replicate_type": "jk1", "replicate_scale": 1}, "go together"),
        ({"replicate_type": "jackknife", "replicate_scale": [1, 1]}, "2 numbers for 50"),
        ({"replicate_type": "jackknife", "replicate_scale": -1}, "positive"),
    ],
)
def test_bad_scales(options, message):
    with pytest.raises(sfx.OptionError, match=message):
        fitted(replicates.beside(DATA, FACTORS["jk1"]), **options)
