"""The paper's jobs, against refit loops and the R package."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix

import sfx_duck as sfx
from tests.benchmarks.measuring import Row, Target, seconds
from tests.support import MORTGAGE, PERCENTILES, SHARED, WAGE

DRAWS, WAGE_LOOP_DRAWS = 500, 25
R_JOB = """library(SortedEffects); data(mortgage)
cat("\\n", system.time(capture.output(spe({formula}, mortgage, method = "logit", var = "black",
    us = 2:98 / 100, b = 500, parallel = TRUE)))[["elapsed"]])"""


def refit_loop(formula, data, var, fit, draws, weights=1.0, members=slice(None)):
    """What one would write by hand: design matrices once, then a fit and percentiles per draw."""
    y, x = model_matrix(formula, data)
    low, high = (np.asarray(x.model_spec.get_model_matrix(data.assign(**{var: v}))) for v in (0, 1))
    y, x, rng = np.asarray(y).ravel(), np.asarray(x), np.random.default_rng(1)
    weights = np.broadcast_to(weights, len(y))

    def loop():
        for _ in range(draws):
            rows = rng.integers(0, len(y), len(y))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # some draws separate
                model = fit(y[rows], x[rows], weights[rows])
            effects = (model.predict(high) - model.predict(low))[members]
            drawn = (weights * np.bincount(rows, minlength=len(y)))[members]
            np.quantile(effects, PERCENTILES, weights=drawn, method="inverted_cdf")

    return seconds(loop, 1) * DRAWS / draws


def mortgage(tables):
    path = SHARED / "data/mortgage.parquet"

    def curve():
        fit = sfx.fit(MORTGAGE, path, var="black", method="logit")
        fit.spe(us=PERCENTILES)
        return fit

    def study():
        fit, described = curve(), ["p_irat", "hse_inc"]
        fit.ca(), fit.ca(variables=described, interest="dist"), fit.subpop(variables=described)

    def glm(y, x, _):
        return sm.GLM(y, x, family=sm.families.Binomial()).fit()

    study()
    ours, job = seconds(curve, 7), "mortgage logit `spe`, 97 percentiles"
    loop = refit_loop(MORTGAGE, pd.read_parquet(path), "black", glm, DRAWS)
    yield Row("statsmodels GLM refit loop", loop, job, ours, Target(16, 30))
    if (in_r := _seconds_in_r()) is not None:
        yield Row(job, ours, "R SortedEffects, all cores", in_r)
    yield Row("mortgage `spe`, two `ca` and `subpop`", seconds(study, 7), "its curve alone", ours)


def shell(tables):
    """Both sides run from compiled bytecode, as after `pip install`. The first call compiles it."""
    path = SHARED / "data/mortgage.parquet"
    command = ["-m", "sfx_duck", "spe", path, MORTGAGE, "--var", "black", "--method", "logit"]
    imports = ["-c", "import duckdb, pyarrow, numpy"]
    with tempfile.TemporaryDirectory() as bytecode:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}

        def python(arguments):
            words = [sys.executable, *arguments]
            subprocess.run(words, env=environment, check=True, stdout=subprocess.DEVNULL)

        python(command)
        ours, baseline = seconds(lambda: python(command), 7), seconds(lambda: python(imports), 7)
    job = "`sfx-duck spe` of the mortgage logit, from the shell"
    yield Row(job, ours, "importing duckdb, pyarrow and numpy", baseline, Target(4, 3))


def _seconds_in_r():
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", R_JOB.format(formula=MORTGAGE)]
    done = subprocess.run(command, capture_output=True, text=True)
    return None if done.returncode else float(done.stdout.split()[-1])


def wage(tables):
    path = SHARED / "data/wage2015.parquet"
    options = {"var": {"male": "1 - female"}, "weights": "weight", "subgroup": "female = 1"}
    data = pd.read_parquet(path).assign(male=lambda d: 1 - d.female)

    def wls(y, x, weights):
        return sm.WLS(y, x, weights).fit()

    women = data.female.to_numpy() == 1
    loop = refit_loop(WAGE, data, "male", wls, WAGE_LOOP_DRAWS, data.weight.to_numpy(), women)
    baseline = f"statsmodels WLS refit loop, scaled from {WAGE_LOOP_DRAWS} draws"
    ours = seconds(lambda: sfx.spe(WAGE, path, us=PERCENTILES, **options))
    yield Row("wage OLS `spe`, 94 columns", ours, baseline, loop)
    ours = seconds(lambda: sfx.spe(WAGE, path, method="qr", **options), 1)
    yield Row("wage `qr` `spe`, 91 taus", ours, "the same loop", loop)
