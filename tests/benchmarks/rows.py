"""Simulated tables, written as Parquet."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

COVARIATES = [f"x{k}" for k in range(11)]
FORMULA = f"y ~ d + {' + '.join(COVARIATES)}"
_GROUP_ROWS = 125_000


def distinct(rng, size):
    """A logit model of 13 coefficients, and a column of twenty groups."""
    d, x = rng.integers(0, 2, size, np.int8), rng.normal(size=(len(COVARIATES), size))
    eta = 0.8 * d - 0.5 + np.linspace(-0.5, 0.5, len(x)) @ x
    columns = {"d": d, **dict(zip(COVARIATES, x, strict=True))}
    hit = rng.random(size) < 1 / (1 + np.exp(-eta))
    return columns | {"y": hit.astype(np.int8), "g": rng.integers(0, 20, size, np.int8)}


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
    small = [field.name for field in schema if field.type == pa.int8()]
    with pq.ParquetWriter(path, schema, use_dictionary=small) as writer:
        for start in range(0, rows, _GROUP_ROWS):
            writer.write_table(pa.table(make(rng, min(_GROUP_ROWS, rows - start))))
    os.sync()  # or the disk would still be busy while jobs are timed
    return path
