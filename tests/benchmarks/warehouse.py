"""Millions of rows, against one fit or one scan."""

import itertools
import time
from unittest import mock

import duckdb
import numpy as np
import pandas as pd
import statsmodels.api as sm

import sfx_duck as sfx
from sfx_duck.api import fitting
from tests.benchmarks import rows
from tests.benchmarks.measuring import Row, alone, seconds

MILLION = 1_000_000


def fit(data, **options):
    return sfx.fit(rows.FORMULA, data, var="d", method="logit", **options)


def _one_logit_fit(path):
    data = pd.read_parquet(path)
    x = np.column_stack([np.ones(len(data)), data[["d", *rows.COVARIATES]]])
    model = sm.Logit(data.y.to_numpy(float), x, check_rank=False)
    return seconds(lambda: model.fit(disp=False))


def all_three(fitted):
    return fitted.spe(), fitted.ca(), fitted.subpop()


def large(folder):
    path = rows.write_rows(folder / "10m.parquet", 10 * MILLION)
    baseline = "one `Logit.fit` in memory", _one_logit_fit(path)
    curve = seconds(lambda: fit(path).spe())
    yield Row("logit `spe`, 10 million rows", curve, *baseline)
    yield Row("`spe`, `ca` and `subpop` of them", seconds(lambda: all_three(fit(path))), *baseline)
    many = seconds(lambda: fit(path, draws=5000).spe(), 1)
    yield Row("`spe` of them, 5,000 draws", many, "500 draws", curve)
    groups = seconds(lambda: fit(path, by="g").spe(), 1)
    yield Row("`spe` of them in 20 groups", groups, "one group", curve)
    checked = seconds(lambda: fit(path).validate(), 1)
    yield Row("`validate` of them", checked, "`spe`", curve)
    yield _storing(path, folder)


def _storing(path, folder):
    found, files = fit(path).subpop(), (folder / f"{k}.duckdb" for k in itertools.count())

    def plain():
        with duckdb.connect(next(files)) as con:
            con.execute("CREATE TABLE copy AS FROM read_parquet(?)", [str(path)])

    ours = seconds(lambda: found.write("r", into=next(files)))
    return Row("storing their `units`", ours, "`CREATE TABLE AS` of the rows", seconds(plain))


def outcomes(folder):
    """What the test of the outcomes adds to a curve."""
    jobs = {
        "logit experiment": (rows.distinct, rows.FORMULA, "logit"),
        "OLS experiment": (rows.experiment(1), rows.EXPERIMENT, "ols"),
        "confounded OLS": (rows.confounded, rows.EXPERIMENT, "ols"),
    }
    for name, (make, formula, method) in jobs.items():
        path = rows.write_rows(folder / "outcomes.parquet", 10 * MILLION, make)
        test, rest = np.median([_test_and_rest(formula, path, method) for _ in range(3)], axis=0)
        yield Row(f"`p_outcomes` in the {name}, 10 million rows", test, "the rest of `spe`", rest)


def _test_and_rest(formula, path, method):
    """The seconds of one curve, in the test of the outcomes and outside it."""
    ask_outcomes, in_test = fitting.ask_outcomes, []

    def timed(implicates):
        began = time.perf_counter()
        answer = ask_outcomes(implicates)
        in_test.append(time.perf_counter() - began)
        return answer

    with mock.patch.object(fitting, "ask_outcomes", timed):
        whole = seconds(lambda: sfx.spe(formula, path, var="d", method=method), 1)
    return sum(in_test), whole - sum(in_test)


def _limited(path):
    con = duckdb.connect(config={"memory_limit": "1GB"})
    con.execute("SET enable_progress_bar = false")
    fit(con.read_parquet(str(path)).limit(200_000)).spe()
    return seconds(lambda: fit(con.read_parquet(str(path))).spe(), 1)


def huge(folder):
    found = []
    for count in (10, 100):
        path = rows.write_rows(folder / "huge.parquet", count * MILLION)
        found.append(alone(_limited, path))
        path.unlink()
    (short, low), (long, peak) = found
    job = f"`spe`, 100 million rows: peak {peak:.2f} GB"
    yield Row(job, long, f"10 million rows: peak {low:.2f} GB", short)


def discrete(folder):
    path = rows.write_rows(folder / "discrete.parquet", 10 * MILLION, rows.discrete)
    grouping = seconds(lambda: duckdb.read_parquet(str(path)).aggregate("*, count(*)").fetchall())
    ours = seconds(lambda: sfx.spe("y ~ d * C(age) + C(region)", path, var="d", method="logit"))
    baseline = f"3 times a GROUP BY of {grouping:.2f} s, plus a second"
    yield Row("logit `spe`, 10 million discrete rows", ours, baseline, 3 * grouping + 1)


def quantiles(folder):
    path = rows.write_rows(folder / "continuous.parquet", MILLION, rows.continuous)
    formula, taus = "y ~ d * (x0 + x1 + x2)", [k / 10 for k in range(1, 10)]
    model = sm.QuantReg.from_formula(formula, pd.read_parquet(path))
    theirs = seconds(lambda: [model.fit(q=tau) for tau in taus], 1)
    ours = seconds(lambda: sfx.spe(formula, path, var="d", method="qr", taus=taus))
    yield Row("`qr` `spe`, 9 taus, 1 million rows", ours, "a QuantReg fit per tau", theirs)
