"""Millions of rows, against one fit or one scan."""

import functools
import gc
import itertools
import tempfile
import time
from unittest import mock

import duckdb
import numpy as np
import pandas as pd
import statsmodels.api as sm

import sfx_duck as sfx
from sfx_duck.api import fitting
from tests.benchmarks import rows
from tests.benchmarks.measuring import Row, Target, alone, seconds, unnamed_file_gigabytes

# Of the 13 columns of the model.
_DOUBLES, _BYTES = "11 columns of doubles", "11 columns of bytes"


def fit(data, **options):
    return sfx.fit(rows.FORMULA, data, var="d", method="logit", **options)


def _one_logit_fit(path):
    data = pd.read_parquet(path)
    x = np.column_stack([np.ones(len(data)), data[["d", *rows.COVARIATES]]])
    model = sm.Logit(data.y.to_numpy(float), x, check_rank=False)
    return seconds(lambda: model.fit(disp=False))


def all_three(fitted):
    return fitted.spe(), fitted.ca(), fitted.subpop()


@functools.cache
def _curve_seconds(path):
    """Several jobs have this baseline."""
    return seconds(lambda: fit(path).spe())


def _against_one_fit(tables, name, columns):
    path = tables.path(name)
    baseline = "one `Logit.fit` in memory", _one_logit_fit(path)
    job = f"logit `spe`, {tables.size(name)}, {columns}"
    yield Row(job, _curve_seconds(path), *baseline, Target(0.4, 0.2))
    together = seconds(lambda: all_three(fit(path)))
    yield Row("`spe`, `ca` and `subpop` of them", together, *baseline, Target(0.9, 0.5))


def large(tables):
    return _against_one_fit(tables, "large", _DOUBLES)


def large_survey(tables):
    return _against_one_fit(tables, "large_survey", _BYTES)


def questions(tables):
    """By what, the whole study, and which arm. `segments` follows a curve on the same fit."""
    path, size = tables.path("large"), tables.size("large")
    curve = "one fit and `spe`", _curve_seconds(path)

    def segments():
        fitted = fit(path)
        fitted.spe()
        return seconds(lambda: fitted.segments(variables=rows.COVARIATES[:10]), 1)

    yield Row(f"`segments` of ten variables, {size}", segments(), *curve, Target(1))
    yield Row(f"a fit and `study`, {size}", seconds(lambda: fit(path).study(), 1), *curve)
    arms = tables.path("arms")
    three = seconds(lambda: fit(arms).spe())
    yield Row(f"a fit and `spe` of three arms, {size}", three, *curve, Target(2))


def variants(tables):
    path, size = tables.path("large"), tables.size("large")
    curve = _curve_seconds(path)
    many = seconds(lambda: fit(path, draws=5000).spe(), 1)
    yield Row(f"logit `spe`, {size}, 5,000 draws", many, "500 draws", curve)
    groups = seconds(lambda: fit(path, by="g").spe(), 1)
    yield Row("`spe` of them in 20 groups", groups, "one group", curve)
    checked = seconds(lambda: fit(path).validate(), 1)
    yield Row("`validate` of them", checked, "`spe`", curve)


def storing(tables):
    path = tables.path("large")
    found = fit(path).subpop()

    def plain(file):
        with duckdb.connect(file) as con:
            con.execute("CREATE TABLE copy AS FROM read_parquet(?)", [str(path)])

    def timed(write):
        with tempfile.TemporaryDirectory() as folder:
            files = (f"{folder}/{k}.duckdb" for k in itertools.count())
            return seconds(lambda: write(next(files)))

    ours = timed(lambda file: found.write("r", into=file))
    job = f"storing `units`, {tables.size('large')}"
    yield Row(job, ours, "`CREATE TABLE AS` of the rows", timed(plain), Target(2, 1.2))


def outcomes(tables):
    """What the test of the outcomes adds to a curve."""
    jobs = {
        "logit experiment": ("large", rows.FORMULA, "logit"),
        "OLS experiment": ("experiment", rows.EXPERIMENT, "ols"),
        "confounded OLS": ("confounded", rows.EXPERIMENT, "ols"),
    }
    for label, (name, formula, method) in jobs.items():
        test, rest = _test_and_rest(formula, tables.path(name), method)
        job = f"`p_outcomes` in the {label}, {tables.size(name)}"
        yield Row(job, test, "the rest of `spe`", rest)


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
    """The seconds and the temporary gigabytes of a curve, with DuckDB limited to 1 GB."""
    con = duckdb.connect(config={"memory_limit": "1GB"})
    con.execute("SET enable_progress_bar = false")
    fit(con.read_parquet(str(path)).limit(200_000)).spe()
    gc.collect()
    began = time.perf_counter()
    fitted = fit(con.read_parquet(str(path)))
    fitted.spe()
    return time.perf_counter() - began, unnamed_file_gigabytes()


def _ten_times_the_rows(tables, large_name, huge_name, columns, disk_target):
    (short, _), low = alone(_limited, tables.path(large_name))
    (long, disk), peak = alone(_limited, tables.path(huge_name))
    size = f"{tables.size(huge_name)}, {columns}"
    yield Row(f"`spe`, {size}", long, f"{tables.size(large_name)}: peak {low:.2f} GB", short)
    yield Row("its peak memory, in GB", peak, target=Target(2))
    yield Row("its temporary disk, in GB", disk, target=disk_target)


def huge(tables):
    """No target for the disk, since these doubles alone take 8.8 GB."""
    return _ten_times_the_rows(tables, "large", "huge", _DOUBLES, None)


def huge_survey(tables):
    return _ten_times_the_rows(tables, "large_survey", "huge_survey", _BYTES, Target(4, 3))


def discrete(tables):
    path = tables.path("discrete")
    grouping = seconds(lambda: duckdb.read_parquet(str(path)).aggregate("*, count(*)").fetchall())
    ours = seconds(lambda: sfx.spe("y ~ d * C(age) + C(region)", path, var="d", method="logit"))
    baseline = f"3 times a GROUP BY of {grouping:.2f} s, plus a second"
    yield Row(
        f"logit `spe`, {tables.size('discrete')}, all discrete", ours, baseline, 3 * grouping + 1
    )


def quantiles(tables):
    path = tables.path("continuous")
    formula, taus = "y ~ d * (x0 + x1 + x2)", [k / 10 for k in range(1, 10)]
    model = sm.QuantReg.from_formula(formula, pd.read_parquet(path))
    theirs = seconds(lambda: [model.fit(q=tau) for tau in taus], 1)
    ours = seconds(lambda: sfx.spe(formula, path, var="d", method="qr", taus=taus))
    yield Row(
        f"`qr` `spe`, 9 taus, {tables.size('continuous')}", ours, "a QuantReg fit per tau", theirs
    )
