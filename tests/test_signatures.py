"""What an editor, a type checker and `help` see of the verbs."""

import dataclasses
import inspect
import pydoc
import re
import subprocess
import sys

import pytest

import sfx_duck as sfx
from sfx_duck.analyses.registry import ANALYSES, TABLES, VERBS
from sfx_duck.options import fit as fit_options
from sfx_duck.options.fit import FIT_OPTIONS, FitOptions
from sfx_duck.tables.run_record import RunRecord
from tests.support import ROOT, people


def assert_written_as_declared(function, options, first):
    parameters = dict(inspect.signature(function).parameters)
    assert [parameters.pop(name).name for name in first] == first
    assert {n: p.default for n, p in parameters.items()} == {o.name: o.default for o in options}
    for option in options:
        if option.kind.choices:
            written = parameters[option.name].annotation
            alias = getattr(fit_options, written.removesuffix(" | None"), written)
            assert tuple(re.findall(r"'(\w+)'", str(alias))) == option.kind.choices, option.name


def test_fit_is_written_as_declared():
    assert_written_as_declared(sfx.fit, FIT_OPTIONS, ["formula", "data"])
    assert [field.name for field in dataclasses.fields(FitOptions)] == [o.name for o in FIT_OPTIONS]


@pytest.mark.parametrize("name", VERBS)
def test_an_analysis_is_written_as_declared(name):
    analysis, function, method = VERBS[name], getattr(sfx, name), getattr(sfx.Fit, name)
    assert name in sfx.__all__
    assert_written_as_declared(method, analysis.options, ["self"])
    assert_written_as_declared(function, [*analysis.options, *FIT_OPTIONS], ["formula", "data"])
    annotations = sfx.fit.__annotations__ | method.__annotations__
    assert function.__annotations__ == annotations
    assert function.__doc__.startswith(analysis.purpose)
    assert method.__doc__.startswith(analysis.purpose)


@pytest.mark.parametrize("name", ["fit", *VERBS])
def test_help_explains_every_argument_and_has_an_example(name):
    function = getattr(sfx, name)
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    for argument in inspect.signature(function).parameters:
        assert f"\n    {argument}: " in text
    assert f"sfx.{name}(" in text


def test_the_run_record_has_a_field_for_each_column_that_no_analysis_declares():
    declared = set()
    for analysis in ANALYSES.values():
        declared |= {*analysis.recorded, *(option.name for option in analysis.options)}
    fields = {field.name for field in dataclasses.fields(RunRecord)} - {"of_analysis"}
    assert set(TABLES["runs"].columns) - declared <= fields <= set(TABLES["runs"].columns)


@pytest.mark.parametrize(
    "options, advice",
    [
        ({"var": "d", "metod": "logit"}, "Did you mean 'method'"),
        ({"var": "d", "boot_type": "weighted"}, "Here it is bootstrap="),
        ({}, "needs var="),
    ],
)
def test_a_slip_in_a_name_gets_advice(options, advice):
    with pytest.raises(sfx.OptionError, match=advice):
        sfx.spe(formula="y ~ d", data=people(), **options)


def test_to_pandas_has_its_real_type():
    """mypy cannot show it: pandas ships no types, though editors bring their own."""
    assert inspect.signature(sfx.Result.to_pandas).return_annotation.endswith("DataFrame")


def test_the_version_is_the_one_that_runs_record():
    versions = sfx.spe("y ~ d", people(), var="d", draws=2).to_pandas("runs").versions[0]
    assert f'"sfx-duck": "{sfx.__version__}"' in versions


# Each line that ends in a comment holds a slip, and the comment is what mypy must say of it.
USERS_SCRIPT = """
import sfx_duck as sfx
from sklearn.linear_model import Ridge

fit = sfx.fit("y ~ d * x", "people.parquet", var="d", method="gamma(log)", bootstrap="weighted")
result = fit.ca(variables=["x", {"old": "age > 60"}], interest="dist", grid=None)
fit.validate(learner=Ridge(), propensity=0.5).chart("gain").save("gain.png")
sfx.contrast("y ~ d", "people.parquet", var="d", by="g", a="N", b="S").write("run", "a.duckdb")
print(sfx.__version__.split("."), sfx.load("a.duckdb", "run").warnings[0].upper())

fit.sep()  # has no attribute "sep"
sfx.sep("y ~ d", "people.parquet", var="d")  # has no attribute "sep"
sfx.spe("y ~ d", "people.parquet", var="d", metod="logit")  # did you mean "method"
sfx.spe("y ~ d", "people.parquet")  # Missing named argument "var"
sfx.ca("y ~ d", "people.parquet", var="d", refit="quick")  # Argument "refit"
fit.subpop(contact="windows")  # Argument "contact"
fit.spe(draws=100)  # Unexpected keyword argument "draws"
fit.validate().to_panda()  # has no attribute "to_panda"
count: int = result.chart()  # LayerChart | FacetChart
"""


@pytest.mark.slow
def test_mypy_finds_each_slip_in_a_users_script_and_nothing_else(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(USERS_SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    errors = dict(re.findall(r"script\.py:(\d+): error: (.*)", printed))
    for number, line in enumerate(USERS_SCRIPT.splitlines(), 1):
        if "  # " in line:
            assert line.split("  # ")[1] in errors.pop(str(number), ""), printed
    assert not errors
