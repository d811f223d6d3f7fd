"""Time and memory, and one row of the table."""

import gc
import multiprocessing
import os
import resource
import stat
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import NamedTuple


class Target(NamedTuple):
    """Bounds on a ratio. They are lower bounds if the aim is above the must."""

    must: float
    aim: float | None = None

    def verdict(self, ratio):
        sign = -1 if self.aim is not None and self.aim > self.must else 1
        if sign * ratio > sign * self.must:
            return "MISSED"
        return "aim met" if self.aim is not None and sign * ratio <= sign * self.aim else "met"


class Row(NamedTuple):
    """Seconds, beside those of a baseline. Without one, the job's own figure is the ratio."""

    job: str
    figure: float
    baseline: str = ""
    baseline_seconds: float | None = None
    target: Target | None = None

    def __str__(self):
        cells = [self.job, "", "", ""]
        ratio = self.figure
        if self.baseline_seconds is not None:
            cells[1:] = f"{self.figure:.2f}", self.baseline, f"{self.baseline_seconds:.2f}"
            ratio /= self.baseline_seconds
        cells.append(f"1/{1 / ratio:.0f}" if 0 < ratio < 0.15 else f"{ratio:.2f}")
        if self.target is None:
            cells += ["", "", ""]
        else:
            must, aim = self.target
            cells += [str(must), str(aim or ""), self.target.verdict(ratio)]
        return f"| {' | '.join(cells)} |"


HEADER = "| job | s | baseline | s | ratio | must | aim | result |\n" + "|---" * 8 + "|"


def seconds(job, repeats=3):
    """The median. Imports and first calls are paid before, on both sides."""
    times = []
    for _ in range(repeats):
        gc.collect()
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return sorted(times)[len(times) // 2]


def unnamed_file_gigabytes():
    """The size of the temporary files that this process has open."""
    total = 0
    for descriptor in os.listdir("/dev/fd"):
        with suppress(OSError):  # the listing's own descriptor is closed by now
            status = os.fstat(int(descriptor))
            if stat.S_ISREG(status.st_mode) and status.st_nlink == 0:
                total += status.st_size
    return total / 1e9


def _with_peak(job, arguments):
    return job(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(job, *arguments):
    """What `job` returns, and its peak in gigabytes, in a process of its own."""
    # A child that is forked from this process would start with its peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, job, arguments).result()
