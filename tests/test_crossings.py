"""Features crossed at random on small, awkward data.

Every outcome is a sound result or an SfxError, no table holds NaN, and a stored run loads as it
was written. A seed decides one whole study. For a longer search:

    SFX_CROSSINGS=500 pytest -m slow tests/test_crossings.py
"""

import os
import random
from typing import NamedTuple

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import sfx_duck as sfx
from sfx_duck.analyses.registry import ANALYSES
from tests.support import people
from tests.surveys import replicates

QUICK_SEEDS = 5
SEEDS = int(os.environ.get("SFX_CROSSINGS", "25"))

OUTCOMES = {
    "ols": "y",
    "logit": "hit",
    "probit": "hit",
    "poisson": "visits",
    "gamma(log)": "cost",
    "qr": "y",
}
TERMS = [
    ("d * (x + g) + z", {"var": "d"}),
    ("d * x + g", {"var": "d"}),
    ("d * rare + x", {"var": "d"}),
    ("d + x", {"var": "d"}),
    ("x * (d + z)", {"var": "x"}),
    ("g * x + d", {"var": "g", "compare": ["a", "b"]}),
]
ARMS = [
    ("g * x + d", {"var": "g"}),
    ("g * (x + rare)", {"var": "g", "compare": [("b", "a"), ("b", "c"), ("a", "c")]}),
    ("g + x", {"var": "g"}),
    ("C(district) * x + z", {"var": "district", "compare": [(0, 1), (2, 3)]}),
    ("x * (d + z) + I(x^2)", {"var": "x", "compare": [(0, 1), (0, -1), (1, 2), (2, 3)]}),
]
ABSORBED = ["", "", "", " | school", " | school + wave"]
DESIGNS = [
    {},
    {"weights": "w"},
    {"bootstrap": "weighted"},
    {"cluster": "school"},
    {"weights": "w", "cluster": "school", "strata": "district"},
    {"weights": "w", "replicate_weights": r"jk\d+", "replicate_type": "jk1"},
    {"weights": "w", "replicate_weights": r"fay\d+", "replicate_type": "fay", "fay_rho": 0.5},
]
TWO_SIDES = [{"by": "side"}, {"subgroup": {"side=left": "side = 'left'", "side=right": "d = 1"}}]
POPULATIONS = [*TWO_SIDES, {"by": ["side", "rare"]}, {"subgroup": "id < 9"}, {}, {}]
# The values to choose from for an analysis's options. Any other keeps its default.
ANALYSIS_OPTIONS = {
    "a": ["side=left"],
    "b": ["side=right"],
    "u": [0.1, 0.5],
    "interest": ["moment", "dist"],
    "contact": ["nearest", "window"],
    "variables": [None, ["z", "side", "gappy"]],
    "groups": [2, 5],
    "splits": [2],
    "propensity": [None, 0.5, "~ z"],
}
FLAWS = {
    "none": lambda data: data,
    "missing values": lambda data: data.assign(x=data.x.mask(data.id % 7 == 0)),
    "ties": lambda data: data.assign(x=data.x.round(), y=data.y.round()),
    "an outlier": lambda data: data.assign(x=data.x.mask(data.id == 3, 40.0)),
    "extreme units": lambda data: data.assign(x=data.x * 1e6 + 1e9, y=data.y * 1e-9),
    "a copied column": lambda data: data.assign(z=2 * data.x),
    "a perfect fit": lambda data: data.assign(y=data.d * (1 + data.x)),
    "a weightless school": lambda data: data.assign(w=data.w * (data.school != 1)),
    "a level never treated": lambda data: data.assign(d=data.d * (data.g != "c")),
    "a level without events": lambda data: data.assign(
        hit=data.hit * (data.g != "c"), visits=data.visits * (data.g != "c")
    ),
}
# Columns that are in order wherever they all have a value.
ORDERED = [
    ("lower", "upper"),
    ("robust_lower", "robust_upper"),
    ("relative_lower", "relative_upper"),
    ("pointwise_lower", "estimate", "pointwise_upper"),
    ("uniform_lower", "estimate", "uniform_upper"),
    ("real_sd_lower", "real_sd"),
    ("real_sd", "real_sd_upper"),
]


class Study(NamedTuple):
    formula: str
    data: pd.DataFrame
    options: dict
    analysis: str
    analysis_options: dict
    destination: str


def awkward_data(rng):
    data = people(rng.choice([32, 96, 240]), seed=rng.randrange(1000))
    data = data.assign(
        school=data.id % 16,
        district=data.id % 16 // 4,
        wave=data.id // 16 % 3,
        rare=data.id % 16 < 2,
        side=np.where(data.id % 5 < 2, "left", "right"),
        gappy=data.z.mask(data.id % 3 == 0),
    )
    flaws = rng.sample(list(FLAWS), 2)
    print(f"{len(data)} rows with", flaws)
    for flaw in flaws:
        data = FLAWS[flaw](data)
    schools = data.school.to_numpy()
    data = replicates.beside(data, replicates.delete_a_group(schools, 16), prefix="jk")
    return replicates.beside(data, replicates.fay(schools, 16), prefix="fay")


def study_of(seed, models=TERMS):
    """Analyses take turns, so that the first few seeds reach them all."""
    rng = random.Random(seed)
    analysis = list(ANALYSES.values())[seed % len(ANALYSES)]
    asked = {}
    for option in analysis.options:
        if option.name in ANALYSIS_OPTIONS:
            asked[option.name] = rng.choice(ANALYSIS_OPTIONS[option.name])

    data = awkward_data(rng)
    method = rng.choice(["ols", "ols", *OUTCOMES])
    terms, var_options = rng.choice(models)
    absorbed = rng.choice(ABSORBED)
    if method != "ols" and rng.random() < 0.8:
        absorbed = ""  # only least squares absorbs, and a refusal shows little
    options = {"method": method, "draws": 12, "threads": 1, "seed": seed, **var_options}
    options |= rng.choice(DESIGNS)
    options |= rng.choice(TWO_SIDES if "a" in asked else POPULATIONS)
    options["refit"] = rng.choice(["auto", "linear"])
    if method == "qr":
        options["taus"] = [0.3, 0.7]
    elif rng.random() < 0.2:
        options["controls"] = "flexible"
    if rng.random() < 0.25:
        second = data.assign(z=data.z + data.id % 3 / 10, x=data.x + data.id % 2 / 10)
        data = pd.concat([data.assign(implicate=1), second.assign(implicate=2)])
        options |= {"imputations": "implicate", "row_id": "id"}
    formula = f"{OUTCOMES[method]} ~ {terms}{absorbed}"
    destination = rng.choice(["connection", "folder", "sqlite", "duckdb"])
    if method not in ("ols", "qr") and rng.random() < 0.2:
        options["scale"] = "relative"
    print(formula, options, analysis.name, asked, destination)
    return Study(formula, data, options, analysis.name, asked, destination)


def result_of(study):
    """The result, or None if it was refused."""
    try:
        fit = sfx.fit(study.formula, study.data, **study.options)
        return getattr(fit, study.analysis)(**study.analysis_options)
    except sfx.SfxError as error:
        print("refused:", error)
        return None


def assert_sound(name, table):
    for column_name, column in zip(table.column_names, table.columns, strict=True):
        values = pc.list_flatten(column) if pa.types.is_list(column.type) else column
        if pa.types.is_floating(values.type):
            numbers = values.drop_null().to_numpy()
            where = f"{name}.{column_name}"
            assert not np.isnan(numbers).any(), where
            if column_name == "se" or column_name.endswith("_se"):
                assert (np.isfinite(numbers) & (numbers >= 0)).all(), where
            if column_name.startswith("p_"):
                assert ((numbers >= 0) & (numbers <= 1)).all(), where
    for columns in ORDERED:
        if set(columns) <= set(table.column_names):
            ends = table.select(columns).drop_null().to_pandas().to_numpy()
            assert (np.diff(ends, axis=1) >= 0).all(), (name, columns)


def destination(kind, folder):
    if kind == "connection":
        return duckdb.connect()
    paths = {
        "folder": f"{folder}/runs/",
        "sqlite": f"sqlite://{folder}/runs.sqlite",
        "duckdb": f"{folder}/runs.duckdb",
    }
    return paths[kind]


def assert_loads_as_written(result, tables, into):
    result.write("crossing", into)
    loaded = sfx.load(into, "crossing")
    assert str(loaded) == str(result)
    assert loaded.notes == result.notes
    for name, written in tables.items():
        if name in ("runs", "charts"):
            continue  # writing fills in the run's name and place
        stored = loaded.tables[name].to_pyarrow().select(written.column_names)
        assert sorted_rows(stored) == sorted_rows(written), name


def sorted_rows(table):
    rows = table.to_pylist()
    return sorted(rows, key=lambda row: repr(row).replace("-0.0,", "0.0,"))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=pytest.mark.slow) if seed >= QUICK_SEEDS else seed
        for seed in range(SEEDS)
    ],
)
def test_a_study_is_sound_or_refused(seed, tmp_path):
    assert_sound_or_refused(study_of(seed), tmp_path)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=pytest.mark.slow) for seed in range(SEEDS // 2)]
)
def test_a_study_of_several_arms_is_sound_or_refused(seed, tmp_path):
    assert_sound_or_refused(study_of(seed, ARMS), tmp_path)


def assert_sound_or_refused(study, folder):
    result = result_of(study)
    if result is None:
        return
    tables = {name: table.to_pyarrow() for name, table in result.tables.items()}
    for name, table in tables.items():
        assert_sound(name, table)
    words = str(result).replace("None of", "").replace(".", " ").split()
    assert not {"nan", "inf", "None"} & set(words)
    assert_loads_as_written(result, tables, destination(study.destination, folder))


@pytest.mark.slow
@pytest.mark.parametrize("models", [TERMS, ARMS])
def test_most_studies_give_a_result(models):
    """Refusals pass the test above, so they must stay the exception."""
    assert sum(result_of(study_of(seed, models)) is not None for seed in range(12)) >= 7
