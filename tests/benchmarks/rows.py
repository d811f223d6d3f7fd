"""Simulated tables, written as Parquet."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.surveys.replicates import successive_differences

COVARIATES = [f"x{k}" for k in range(11)]
FORMULA = f"y ~ d + {' + '.join(COVARIATES)}"
EXPERIMENT = f"y ~ d * ({' + '.join(COVARIATES[:5])})"
DUMMIES = [f"flag{k}" for k in range(300)]
_GROUP_ROWS = 125_000


def distinct(rng, size):
    """A logit model of 13 coefficients, eleven of them on doubles, and twenty groups."""
    d, x = rng.integers(0, 2, size, np.int8), rng.normal(size=(len(COVARIATES), size))
    eta = 0.8 * d - 0.5 + np.linspace(-0.5, 0.5, len(x)) @ x
    columns = {"d": d, **dict(zip(COVARIATES, x, strict=True))}
    return columns | {"y": _hits(rng, eta), "g": rng.integers(0, 20, size, np.int8)}


def survey(rng, size):
    """As `distinct`, but nine covariates are answers from 0 to 4, which fit in a byte."""
    d, numbers = rng.integers(0, 2, size, np.int8), rng.normal(size=(2, size))
    answers = rng.integers(0, 5, (len(COVARIATES) - 2, size), np.int8)
    x = np.vstack([numbers, (answers - 2) / np.sqrt(2)])
    eta = 0.8 * d - 0.5 + np.linspace(-0.5, 0.5, len(x)) @ x
    columns = {"d": d, **dict(zip(COVARIATES, [*numbers, *answers], strict=True))}
    return columns | {"y": _hits(rng, eta)}


def three_arms(rng, size):
    """As `distinct`, but d is a factor of three levels."""
    arm, x = rng.integers(0, 3, size, np.int8), rng.normal(size=(len(COVARIATES), size))
    eta = 0.4 * arm - 0.5 + np.linspace(-0.5, 0.5, len(x)) @ x
    d = pa.DictionaryArray.from_arrays(arm, ["control", "letter", "visit"])
    return {"d": d, **dict(zip(COVARIATES, x, strict=True)), "y": _hits(rng, eta)}


def stratified(rng, size):
    """Twelve rows in each stratum, or six in each cluster."""
    d, (x, y) = rng.integers(0, 2, size, np.int8), rng.normal(size=(2, size))
    position = np.arange(size)
    return {"d": d, "x": x, "y": y, "stratum": position // 12, "cluster": position // 6}


def dummies(rng, size):
    """300 columns that are 1 in 3% of the rows."""
    d, x = rng.integers(0, 2, size, np.int8), rng.normal(size=size)
    flags = (rng.random((len(DUMMIES), size)) < 0.03).astype(np.int8)
    eta = 0.8 * d - 0.5 + x / 2 + np.sin(np.arange(len(flags))) @ flags / 4
    return {"d": d, "x": x, **dict(zip(DUMMIES, flags, strict=True)), "y": _hits(rng, eta)}


def factors(rng, size):
    """Factors of 10, 100 and 1,000 levels."""
    d, x = rng.integers(0, 2, size, np.int8), rng.normal(size=size)
    codes = {f"f{levels}": rng.integers(0, levels, size, np.int16) for levels in (10, 100, 1000)}
    y = x + d * (1 + x) + np.sin(list(codes.values())).sum(axis=0) + rng.normal(size=size)
    return {"d": d, "x": x, **codes, "y": y}


def _hits(rng, eta):
    return (rng.random(len(eta)) < 1 / (1 + np.exp(-eta))).astype(np.int8)


def discrete(rng, size):
    d, age, region = (rng.integers(0, levels, size, np.int8) for levels in (2, 6, 4))
    hit = rng.random(size) < 1 / (1 + np.exp(1 - d * (0.5 + age / 10) - region / 5))
    return {"d": d, "age": age, "region": region, "y": hit.astype(np.int8)}


def continuous(rng, size):
    d, x = rng.integers(0, 2, size, np.int8), rng.uniform(0, 2, (3, size))
    y = x.sum(axis=0) + d * (1 + x[0]) + (1 + d * x[1] / 2) * rng.normal(size=size)
    return {"d": d, "x0": x[0], "x1": x[1], "x2": x[2], "y": y}


def write_rows(path, rows, make=distinct):
    rng = np.random.default_rng(rows)
    schema = pa.table(make(rng, 1)).schema
    small = [field.name for field in schema if field.type == pa.int8() or field.name == "d"]
    with pq.ParquetWriter(path, schema, use_dictionary=small) as writer:
        for start in range(0, rows, _GROUP_ROWS):
            writer.write_table(pa.table(make(rng, min(_GROUP_ROWS, rows - start))))
    os.sync()  # or the disk would still be busy while jobs are timed
    return path


def experiment(spread):
    """A randomised d, whose effect varies with five covariates by `spread`."""

    def make(rng, size):
        d, x = rng.integers(0, 2, size, np.int8), rng.normal(size=(5, size))
        y = x[0] + d * (1 + spread * np.linspace(0.2, 1, 5) @ x) + rng.normal(size=size)
        return {"d": d, **dict(zip(COVARIATES, x, strict=False)), "y": y}

    return make


def confounded(rng, size):
    """Take-up rises with x0, and the baseline is curved in it."""
    x = rng.normal(size=(5, size))
    d = (x[0] + rng.logistic(size=size) > 0).astype(np.int8)
    y = x[0] ** 2 + d * (1 + x[1]) + rng.normal(size=size)
    return {"d": d, **dict(zip(COVARIATES, x, strict=False)), "y": y}


def panel(rng, size):
    """Half of the cells of 500,000 units by 20 periods, about, in no order. Nine columns."""
    unit, period = rng.integers(0, 500_000, size, np.int32), rng.integers(0, 20, size, np.int8)
    level = np.sin(unit * 1.0)
    d, x = (
        1.0 * (level + period / 10 + rng.normal(size=size) > 1),
        rng.normal(size=(4, size)) + level,
    )
    y = 2 * level + period / 5 + x.sum(axis=0) + d * (1 + x[0]) + rng.normal(size=size)
    return {
        "unit": unit,
        "period": period,
        "d": d,
        **dict(zip(COVARIATES, x, strict=False)),
        "y": y,
    }


def national(rng, size):
    """As in the ACS: whole weights, and 80 replicates by successive differences."""
    columns, weight = distinct(rng, size), rng.integers(20, 300, size)
    factors = successive_differences(rng.integers(0, 6000, size), 80).T
    replicates = {
        f"w{k}": (weight * own).round().astype(np.int32) for k, own in enumerate(factors, 1)
    }
    return columns | {"w": weight.astype(np.int32)} | replicates


def plausible(rng, size):
    columns = experiment(1)(rng, size)
    return columns | {f"pv{k}": columns["y"] + rng.normal(size=size) / 2 for k in range(5)}
