"""Panels, surveys and wide designs."""

import numpy as np
import pandas as pd

import sfx_duck as sfx
from tests.benchmarks import rows
from tests.benchmarks.measuring import Row, Target, alone, seconds

PANEL = "y ~ d * (x0 + x1 + x2 + x3) | unit + period"
_FEW_ROWS = pd.DataFrame(rows.experiment(1)(np.random.default_rng(0), 500))


def _curve(formula, path, options):
    sfx.spe("y ~ d * x0", _FEW_ROWS, var="d", draws=20)
    return seconds(lambda: sfx.spe(formula, path, var="d", **options), 1)


def _feols(path):
    import pyfixest

    def fit(data):
        pyfixest.feols(PANEL, data, vcov={"CRV1": "unit"})

    data = pd.read_parquet(path)
    fit(data[data.unit < 1000])
    return seconds(lambda: fit(data), 1)


def _row(job, ours, baseline, theirs):
    return Row(
        f"{job}: peak {ours[1]:.2f} GB", ours[0], f"{baseline}: peak {theirs[1]:.2f} GB", theirs[0]
    )


def panel(tables):
    path = tables.path("panel")
    job = f"`spe`, {tables.size('panel')} of 500,000 units by 20 periods"
    yield _row(job, alone(_curve, PANEL, path, {}), "`pyfixest.feols`", alone(_feols, path))


def replicates(tables):
    path = tables.path("national")
    plain = {"method": "logit", "weights": "w"}
    survey = plain | {"replicate_weights": r"w\d+", "replicate_type": "sdr"}
    ours, without = (alone(_curve, rows.FORMULA, path, own) for own in (survey, plain))
    yield _row(
        f"logit `spe`, {tables.size('national')}, 80 replicates", ours, "no replicates", without
    )


def implicates(tables):
    path = tables.path("plausible")
    five, one = (
        alone(_curve, rows.EXPERIMENT.replace("y", outcome), path, own)
        for outcome, own in (("score", {"imputations": {"score": r"pv\d"}}), ("pv0", {}))
    )
    yield _row(f"`spe`, {tables.size('plausible')}, five plausible values", five, "one", one)


def strata(tables):
    path, count = tables.path("stratified"), tables.rows("stratified")

    def timed(**design):
        return seconds(lambda: sfx.spe("y ~ d * x", path, var="d", **design))

    clusters = f"{count // 6:,} clusters", timed(cluster="cluster")
    job = f"`spe`, {tables.size('stratified')} in {count // 12:,} strata"
    yield Row(job, timed(strata="stratum"), *clusters, Target(4, 1.5))


def dummies(tables):
    def timed(count):
        formula = f"y ~ d + x + {' + '.join(rows.DUMMIES[:count])}"
        return _curve(formula, tables.path("dummies"), {"method": "logit", "refit": "linear"})

    job = f"logit `spe`, {tables.size('dummies')}, 300 dummies"
    yield Row(job, timed(300), "10 dummies", timed(10))


def factors(tables):
    def timed(levels):
        return _curve(f"y ~ d * x + C(f{levels})", tables.path("factors"), {"refit": "linear"})

    few = timed(10)
    for levels in (100, 1000):
        job = f"OLS `spe`, {tables.size('factors')}, a factor of {levels:,} levels"
        yield Row(job, timed(levels), "10 levels", few)
