"""Several populations from one fit, and contrasts between them."""

import numpy as np
import pytest

import sfx_duck as sfx
from tests.support import draws_of, people, table

FORMULA = "y ~ d * (x + g)"
ANALYSES = {
    "spe": lambda fit: fit.spe(),
    "ape": lambda fit: fit.spe(),
    "ca_moments": lambda fit: fit.ca(variables=["x", "g"]),
    "ca_dist": lambda fit: fit.ca(variables=["z"], interest="dist"),
    "subpop_stats": lambda fit: fit.subpop(),
}


@pytest.mark.parametrize("refit", ["exact", "linear"])
def test_each_population_equals_its_own_subgroup(refit):
    data = people().assign(k=lambda d: (d.id % 3).mask(d.id % 3 == 2))
    options = {"var": "d", "weights": "w", "draws": 40, "refit": refit}
    together = sfx.fit(FORMULA, data, by="k", **options)
    for label, predicate in (("k=1", "k = 1"), ("k IS NULL", "k IS NULL")):
        alone = sfx.fit(FORMULA, data, subgroup=predicate, **options)
        for name, analyse in ANALYSES.items():
            ours = table(analyse(together), name).set_index("population").loc[[label]]
            theirs = table(analyse(alone), name)
            np.testing.assert_allclose(*(t.select_dtypes("number") for t in (ours, theirs)), 1e-9)


def test_subgroups_may_overlap_and_a_tiny_one_is_reported():
    subgroups = {"everyone": "true", "high": "z > 2", "two": "id < 2"}
    fit = sfx.fit(FORMULA, people(), var="d", subgroup=subgroups, draws=20)
    units = table(fit.subpop(), "units")
    assert units.groupby("sfx_population").size().to_dict() == {
        "everyone": 600,
        "high": (people().z > 2).sum(),
    }
    assert "'two' has 2" in " ".join(fit.notes)


def test_a_contrast_is_the_difference_in_shared_draws():
    fit = sfx.fit(FORMULA, people(), var="d", by="g", draws=99, bias_correct=False)
    curves = draws_of(fit.spe()).query("quantity == 'spe'").set_index(["population", "draw", "u"])
    gaps = (curves.estimate["g=b"] - curves.estimate["g=a"]).unstack().to_numpy()
    se = np.subtract(*np.quantile(gaps[1:], [0.75, 0.25], axis=0)) / 1.3489795
    largest = np.max(np.abs(gaps[1:] - gaps[0]) / se, axis=1)
    found = table(fit.contrast("b", "g=a"), "spe_contrast")
    curve, average = (found[found.quantity == quantity] for quantity in ("spe", "ape"))
    np.testing.assert_allclose(curve.estimate, gaps[0])
    np.testing.assert_allclose(curve.uniform_upper, gaps[0] + np.quantile(largest, 0.9) * se)
    assert curve.p_joint.iloc[0] == (1 + np.sum(largest >= np.max(np.abs(gaps[0]) / se))) / 100
    apes = table(fit.spe(), "ape").set_index("population").estimate
    assert average.estimate.iloc[0] == pytest.approx(apes["g=b"] - apes["g=a"])


def test_many_groups_of_two_columns_each_get_their_own_rows():
    data = people(3000).assign(k=lambda d: (d.id % 23 / 4 - 2).mask(d.id % 23 == 5))
    found = table(sfx.spe(FORMULA, data, var="d", by=["k", "g"], draws=2), "populations")
    assert list(found.rows) == list(data.groupby(["k", "g"], dropna=False).size())
