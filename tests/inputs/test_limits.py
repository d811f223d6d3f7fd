"""Sizes beyond the limits are refused, and the reference states them and the defaults."""

import ast
import inspect
import re

import pytest

import sfx_duck as sfx
from sfx_duck import limits
from tests.inputs.outcomes import FORMULA, assert_same, curve
from tests.support import ROOT, people

DATA = people(1200).assign(name=lambda f: "no. " + f.id.astype(str), k=lambda f: f.id % 60)
WIDE = DATA[:50].join(DATA[["x"] * 30][:50].set_axis([f"v{n}" for n in range(30)], axis=1))


def nested(depth, function="abs"):
    return f"{function}(" * depth + "z" + ")" * depth


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"formula": "y ~ d" + " + x" * 5000}, limits.FORMULA_CHARACTERS),
        ({"formula": f"y ~ d + {nested(2000)}"}, limits.NESTING),
        ({"formula": "y ~ d + " + "-" * 9000 + "x"}, limits.NESTING),
        ({"formula": "y ~ .^30", "data": WIDE}, limits.DESIGN_COLUMNS),
        ({"formula": "y ~ d + C(k) * bs(x, 40)"}, limits.DESIGN_COLUMNS),
        ({"formula": "y ~ d + poly(x, 13)"}, limits.POLYNOMIAL_DEGREE),
        ({"formula": "y ~ d + bs(x, 1e9)"}, limits.SPLINE_COLUMNS),
        ({"formula": "y ~ d + name"}, limits.LEVELS),
        ({"variables": "name"}, limits.LEVELS),
        ({"subgroup": "x > 0" + " OR x > 0" * 3000}, limits.EXPRESSION_CHARACTERS),
        ({"weights": nested(2000)}, limits.NESTING),
        ({"weights": nested(25, "date")}, limits.NESTING),
        ({"by": "id"}, limits.POPULATIONS),
        ({"subgroup": dict.fromkeys(range(501), "x > 0")}, limits.POPULATIONS),
        ({"draws": 10**9}, limits.DRAWS),
        ({"method": "qr", "taus": range(10**15)}, limits.TAUS),
        ({"variables": ["x"] * 501}, limits.VARIABLES),
        ({"interest": "dist", "grid": [0.5] * 5001}, limits.GRID_POINTS),
        ({"formula": "y ~ d * C(k)", "method": "qr", "draws": 20_000}, limits.STORED_DRAW_VALUES),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_the_refusal_states_the_limit(options, limit):
    with pytest.raises(sfx.SfxError, match=f"{limit:,}"):
        sfx.ca(**{"formula": FORMULA, "data": DATA, "var": "d", "draws": 2} | options)


@pytest.mark.extended
def test_the_longest_and_deepest_text_works():
    expected = curve(DATA, "y ~ d * z", weights="z")
    deep = nested(limits.NESTING - 2)
    assert_same(curve(DATA, f"y ~ d * {deep}", weights=deep), expected)
    long = "y ~ d * I(z" + "+0" * (limits.FORMULA_CHARACTERS // 2 - 10) + ")"
    assert_same(curve(DATA, long, weights="z"), expected)


def test_the_reference_lists_every_limit():
    reference = (ROOT / "docs/reference.md").read_text()
    rows = re.findall(r"^\| `([A-Z_]+)` \| ([\d,]+) \|", reference, re.M)
    stated = {name: int(value.replace(",", "")) for name, value in rows}
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}


def test_the_reference_lists_every_argument_of_fit_with_its_default():
    section = (ROOT / "docs/reference.md").read_text().partition("## Analyses")[0]
    rows = re.findall(r"^\| `(\w+)` \| (?:`(.+?)` )?\|", section, re.M)
    required = inspect.Parameter.empty
    stated = {name: ast.literal_eval(text) if text else required for name, text in rows}
    parameters = inspect.signature(sfx.fit).parameters
    assert stated == {name: parameter.default for name, parameter in parameters.items()}
