"""Spark beside DuckDB on the same Parquet files: `python -m tests.benchmarks.spark`."""

import argparse
import gc
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import sfx_duck as sfx
from tests.benchmarks.rows import FORMULA, write_rows
from tests.engines.servers import start_spark
from tests.support import numbers

BILLION = 10**9
_WARM_UP_ROWS = 500_000


@dataclass
class Measured:
    rows: int
    duckdb_seconds: float
    spark_seconds: float
    queries: int
    passes: int
    bytes_to_driver: int
    staged_bytes: int
    difference: float


def timed(open_data):
    began = time.perf_counter()
    fit = sfx.fit(FORMULA, open_data(), var="d", method="logit", draws=500, progress=False)
    curve = fit.spe()
    return time.perf_counter() - began, fit, numbers(curve, "spe")


def measure(spark, folder, rows):
    path = str(Path(folder, f"{rows}.parquet"))
    write_rows(path, rows)
    duckdb_seconds, fit, expected = timed(lambda: path)
    del fit
    gc.collect()
    spark_seconds, fit, found = timed(lambda: spark.read.parquet(path))
    is_null_in_both = np.isnan(found) & np.isnan(expected)
    traffic = fit._fitted.engine.traffic
    latest = max(spark.sparkContext._jsc.sc().getRDDStorageInfo(), key=lambda info: info.id())
    return Measured(
        rows=rows,
        duckdb_seconds=duckdb_seconds,
        spark_seconds=spark_seconds,
        queries=traffic.queries,
        passes=traffic.passes,
        bytes_to_driver=traffic.bytes_to_driver,
        staged_bytes=latest.memSize() + latest.diskSize(),
        difference=float(np.abs(found - expected)[~is_null_in_both].max()),
    )


def report(small, large, cores):
    print(f"Logit `spe`, 500 draws, 13 design columns from Parquet, on {cores} cores.\n")
    print(
        "| rows | DuckDB | Spark | ratio | queries of the source | passes over batches "
        "| sent to the driver | largest difference |\n" + "|---" * 8 + "|"
    )
    for own in (small, large):
        print(
            f"| {own.rows:,} | {own.duckdb_seconds:.1f} s | {own.spark_seconds:.1f} s "
            f"| {own.spark_seconds / own.duckdb_seconds:.1f} | {own.queries} | {own.passes} "
            f"| {own.bytes_to_driver / 1e6:.0f} MB | {own.difference:.0e} |"
        )
    ratio = large.spark_seconds / large.duckdb_seconds
    growth = large.bytes_to_driver / small.bytes_to_driver
    print(
        f"\nOn {large.rows:,} rows Spark takes {ratio:.1f} times as long as DuckDB. "
        f"For {large.rows / small.rows:g} times the rows, the driver "
        f"receives {growth:.1f} times the bytes.\n"
    )
    work = large.spark_seconds / large.rows * cores * BILLION
    print(
        f"Estimate, not a measurement: a billion rows would take {work / 3600:.1f} core-hours, "
        f"or about {(small.spark_seconds + work / 64) / 60:.1f} minutes on 64 such cores, "
        f"and would keep {large.staged_bytes / large.rows * BILLION / 1e9:.0f} GB of batches "
        "on the executors."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs=2, default=[10**6, 10**7], metavar="N")
    sizes, cores = sorted(parser.parse_args().rows), os.cpu_count()
    with tempfile.TemporaryDirectory() as folder:
        settings = {"spark.driver.memory": "4g", "spark.sql.shuffle.partitions": "200"}
        spark = start_spark(folder, f"local[{cores}]", settings)
        try:
            # Neither engine is charged for imports, nor Spark for starting its processes.
            measure(spark, folder, _WARM_UP_ROWS)
            report(*(measure(spark, folder, rows) for rows in sizes), cores)
        finally:
            spark.stop()


if __name__ == "__main__":
    main()
