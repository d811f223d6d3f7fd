"""Print the benchmark table, in Markdown. Every job has 500 draws unless it says otherwise."""

import argparse
import sys
import tempfile
import time
import traceback
from pathlib import Path

from tests.benchmarks import designs, everyday, paper, warehouse
from tests.benchmarks.measuring import HEADER
from tests.benchmarks.tables import TABLES, Tables
from tests.support import SHARED

NEED_DATA = [paper.mortgage, paper.wage, paper.shell]
GROUPS = {
    "targets": [
        paper.mortgage,
        paper.shell,
        everyday.folder_writes,
        everyday.flat,
        designs.strata,
        warehouse.large,
        warehouse.large_survey,
        warehouse.questions,
        warehouse.storing,
        warehouse.huge_survey,
    ],
    "others": [
        paper.wage,
        everyday.midsized,
        designs.dummies,
        designs.factors,
        warehouse.variants,
        warehouse.discrete,
        warehouse.huge,
        designs.replicates,
        designs.implicates,
        designs.panel,
        warehouse.outcomes,
        warehouse.quantiles,
    ],
}
JOBS = {job.__name__: job for job in [*GROUPS["targets"], *GROUPS["others"]]}


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"of {', '.join([*GROUPS, *JOBS])}; by default all")
    parser.add_argument("--data", type=Path, help="a folder that keeps the tables between runs")
    parser.add_argument("--prepare", action="store_true", help="only make the tables in --data")
    parser.add_argument("--shrink", type=int, default=1, help="divide the rows, to try the jobs")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - {*GROUPS, *JOBS}:
        parser.error(f"there is no job {', '.join(sorted(unknown))}")
    if arguments.prepare and arguments.data is None:
        parser.error("--prepare needs --data")
    return arguments


def run(job, tables):
    """Print the job's rows, and give whether it ran. A failure must not cost the later jobs."""
    if job in NEED_DATA and not SHARED.exists():
        print(f"| {job.__name__}: skipped, as {SHARED} is absent |")
        return True
    began = time.perf_counter()
    try:
        for row in job(tables):
            print(row, flush=True)
    except Exception:
        traceback.print_exc()
        return False
    print(f"{job.__name__} took {time.perf_counter() - began:.0f} s", file=sys.stderr)
    return True


def main():
    arguments = parse_arguments()
    jobs = []
    for name in arguments.jobs or GROUPS:
        jobs += GROUPS.get(name) or [JOBS[name]]
    with tempfile.TemporaryDirectory() as folder:
        tables = Tables(arguments.data or Path(folder), arguments.shrink)
        if arguments.prepare:
            for name in TABLES:
                print(tables.path(name), flush=True)
            return 0
        print(HEADER)
        have_run = [run(job, tables) for job in jobs]
    return int(not all(have_run))


if __name__ == "__main__":
    sys.exit(main())
