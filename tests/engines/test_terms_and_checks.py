"""Each engine computes the formula's functions, and warns of bad data, as one in memory does."""

import numpy as np
import pytest

from tests.formula.test_functions import DATA, SMOOTH, STEPS
from tests.inputs.outcomes import assert_same, small_fit
from tests.support import numbers, people

FITS = 4  # the terms are dealt out over so many fits


def gives_several_columns(term):
    """Splines and factors."""
    return "ns(" in term or "cut" in term or "'a'" in term


@pytest.mark.extended
def test_every_function_and_its_derivative(place):
    on_engine = place(DATA, files=2)
    all_terms = [*SMOOTH, *STEPS, "relevel(qcut(x, 3), 2)"]
    for first in range(FITS):
        terms = all_terms[first::FITS]
        separate_terms = [term for term in terms if gives_several_columns(term)]
        # The rest are added up to one column, so that they cannot be collinear.
        total = " + ".join(term for term in terms if not gives_several_columns(term))
        formula = " + ".join([f"y ~ d * I({total})", *separate_terms])
        actual = small_fit(on_engine, formula, var="z", row_id="id")
        expected = small_fit(DATA, formula, var="z", row_id="id")
        assert_same(numbers(actual.spe(), "spe"), numbers(expected.spe(), "spe"), rtol=1e-6)


def test_the_warnings_agree(place):
    rows = people().assign(
        firm=lambda f: f.id // 20,
        half=lambda f: f.id % 2,
        d=lambda f: (f.id < 40).astype(int),
        dx=lambda f: f.d * f.x,
        y=lambda f: np.where(f.id % 31 == 0, -99, f.y),
        w=lambda f: f.w.where(f.firm < 25, 0.0),
    )
    options = {"cluster": ["firm", "half"], "weights": "w", "subgroup": "firm = 3 AND g <> 'z'"}
    formula = "y ~ d + x + dx + log(z)"
    actual = small_fit(place(rows, files=3), formula, row_id="id", **options).warnings
    expected = small_fit(rows, formula, row_id="id", **options).warnings
    assert actual == expected and len(actual) == 5
