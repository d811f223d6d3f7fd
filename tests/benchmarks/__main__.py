"""Print the benchmark table, in Markdown. Every job has 500 draws unless it says otherwise."""

import argparse
import tempfile
from pathlib import Path

from tests.benchmarks import designs, everyday, paper, warehouse
from tests.benchmarks.measuring import HEADER
from tests.support import SHARED

NEED_DATA = [paper.mortgage, paper.wage]
JOBS = [*NEED_DATA, everyday.midsized, everyday.flat]
JOBS += [warehouse.large, warehouse.outcomes, warehouse.huge]
JOBS += [warehouse.discrete, warehouse.quantiles]
JOBS += [designs.panel, designs.replicates, designs.implicates]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"of {', '.join(job.__name__ for job in JOBS)}")
    wanted = parser.parse_args().jobs
    print(HEADER)
    for job in (job for job in JOBS if not wanted or job.__name__ in wanted):
        if job in NEED_DATA and not SHARED.exists():
            print(f"| {job.__name__}: skipped, as {SHARED} is absent |")
            continue
        with tempfile.TemporaryDirectory() as folder:
            for row in job(Path(folder)):
                print(row, flush=True)


if __name__ == "__main__":
    main()
