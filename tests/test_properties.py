"""What must not change a result, and what must hold in every result.

For a longer search: SFX_PROPERTY_EXAMPLES=50 pytest tests/test_properties.py
"""

import os

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sfx_duck as sfx
from tests.inputs.outcomes import assert_same
from tests.inputs.writers import WRITERS
from tests.support import numbers, people, table

examples = int(os.environ.get("SFX_PROPERTY_EXAMPLES", "4"))
# Shrinking would refit for minutes, and a seed has no simpler form.
seeded = settings(
    max_examples=examples, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
OUTCOMES = {"ols": "y", "logit": "hit", "probit": "hit", "poisson": "visits", "qr": "y"}
PLAIN = {name: name for name in ("d", "x", "g", "z", "w", "id", *OUTCOMES.values())}
words = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=6)


@st.composite
def studies(draw):
    """Data, and options for it. A prime number of rows keeps Q(u) off exact ties."""
    method = draw(st.sampled_from(list(OUTCOMES)))
    options = {
        "method": method,
        "taus": [0.271, 0.613, 0.829] if method == "qr" else None,
        # Under whole-number weights a quantile fit may have several solutions.
        "weights": draw(st.sampled_from(["w"] if method == "qr" else [None, "w"])),
        "bootstrap": draw(st.sampled_from(["nonpar", "weighted"])),
        "refit": draw(st.sampled_from(["exact", "linear"])),
        "bias_correct": draw(st.booleans()),
        "seed": draw(st.integers(0, 2**63 - 1)),
    }
    return people(307, draw(st.integers(0, 999))).round(6), options


def fitted(data, options, names=PLAIN, **more):
    n = {role: "`" + name.replace("`", "``") + "`" for role, name in names.items()}
    formula = f"{n[OUTCOMES[options['method']]]} ~ {n['d']} * ({n['x']} + {n['g']}) + {n['z']}"
    options = options | {"weights": names.get(options["weights"])} | more
    return sfx.fit(formula, data, var=names["d"], row_id=names["id"], draws=12, **options)


def assert_same_results(one, other, names=PLAIN, but=()):
    def results(fit, variables):
        traits = table(fit.ca(variables=variables), "ca_moments").drop(columns=list(but))
        return [numbers(fit.spe(), "spe"), traits.select_dtypes("number").to_numpy(float)]

    both = results(one, ["x", "z"]), results(other, [names["x"], names["z"]])
    for found, expected in zip(*both, strict=True):
        assert_same(found, expected, rtol=1e-5)


@seeded
@given(studies(), st.integers(0, 99))
def test_row_order_does_not_matter_with_a_row_id(study, seed):
    data, options = study
    shuffled = data.sample(frac=1, random_state=seed)
    assert_same_results(fitted(data, options), fitted(shuffled, options))


@pytest.mark.extended
@seeded
@given(studies(), st.lists(words, min_size=len(PLAIN), max_size=len(PLAIN), unique_by=str.lower))
def test_column_names_do_not_matter(study, new):
    data, options = study
    names = dict(zip(PLAIN, new, strict=True))
    renamed = data[list(names)].rename(columns=names)
    assert_same_results(fitted(data, options), fitted(renamed, options, names), names)


@pytest.mark.extended
@seeded
@given(studies(), st.lists(words, min_size=3, max_size=3, unique=True))
def test_level_labels_do_not_matter(study, labels):
    data, options = study
    relabelled = data.assign(g=data.g.map(dict(zip("abc", labels, strict=True))))
    # So few rows have room for only some flexible terms, and the reference level is in none.
    assert_same_results(fitted(data, options), fitted(relabelled, options), but=["p_outcomes"])


@pytest.mark.extended
@seeded
@given(studies(), st.sampled_from(list(WRITERS)))
def test_the_file_format_does_not_matter(tmp_path_factory, study, suffix):
    data, options = study
    path = tmp_path_factory.mktemp("formats") / f"data.{suffix}"
    WRITERS[suffix](data, path)
    assert_same_results(fitted(data, options), fitted(path, options))


@pytest.mark.extended
@seeded
@given(studies())
def test_swapping_compare_mirrors_the_curve_and_swaps_the_groups(study):
    up, down = (fitted(*study, compare=compare) for compare in ((0, 1), (1, 0)))
    one, other = table(up.spe(), "spe"), table(down.spe(), "spe")[::-1]
    assert_same(
        one[["estimate", "uniform_lower", "pointwise_upper"]],
        -other[["estimate", "uniform_upper", "pointwise_lower"]],
        rtol=1e-5,
    )
    one, other = table(up.ca(), "ca_moments"), table(down.ca(), "ca_moments")
    assert_same(one[["most", "least_se", "p_joint"]], other[["least", "most_se", "p_joint"]])
    one, other = (table(fit.subpop(), "units") for fit in (up, down))
    for flag, mirrored in (("sfx_most", "sfx_least"), ("sfx_in_most_set", "sfx_in_least_set")):
        assert sorted(one.id[one[flag]]) == sorted(other.id[other[mirrored]])


@seeded
@given(studies())
def test_bands_are_ordered_and_nested(study):
    narrow, wide = (fitted(*study, alpha=alpha) for alpha in (0.3, 0.05))
    inner, outer = table(narrow.spe(), "spe"), table(wide.spe(), "spe")
    for band in ("pointwise", "uniform"):
        lower, upper = f"{band}_lower", f"{band}_upper"
        edges = np.array([outer[lower], inner[lower], inner.estimate, inner[upper], outer[upper]])
        assert (np.diff(edges, axis=0) >= 0).all()
        assert (np.diff(edges, axis=1) >= 0).all()
    cdfs = table(narrow.ca(variables=["x", "z"], interest="dist"), "ca_dist")
    for _, cdf in cdfs.groupby(["variable", "affected"]):
        edges = cdf.sort_values("value")[["lower", "cdf", "upper"]].to_numpy()
        assert 0 <= edges.min() <= edges.max() <= 1
        assert (np.diff(edges, axis=0) >= 0).all()
        assert (np.diff(edges, axis=1) >= 0).all()


@seeded
@given(studies())
def test_p_values_nest(study):
    p = table(fitted(*study).ca(variables=["z", "g", "w", "hit"]), "ca_moments").dropna(
        subset="p_joint"
    )
    assert len(p) >= 3
    assert (np.diff(p[["p_pointwise", "p_category", "p_joint"]], axis=1) >= 0).all()
    assert 1 / 13 <= p.p_pointwise.min() <= p.p_joint.max() <= 1
