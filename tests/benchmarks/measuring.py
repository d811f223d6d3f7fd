"""Timing, and one row of the table."""

import gc
import time
from typing import NamedTuple


class Row(NamedTuple):
    job: str
    seconds: float
    baseline: str
    baseline_seconds: float
    must: float | None  # the largest ratio of the two that is allowed
    aim: float | None = None

    def __str__(self):
        ratio = self.seconds / self.baseline_seconds
        met = "" if self.must is None else "yes" if ratio <= self.must else "NO"
        cells = [self.job, f"{self.seconds:.2f}", self.baseline, f"{self.baseline_seconds:.2f}"]
        return f"| {' | '.join([*cells, *map(_ratio, (ratio, self.must, self.aim)), met])} |"


HEADER = "| job | s | baseline | s | ratio | must | aim | met |\n" + "|---" * 8 + "|"


def _ratio(value):
    return "" if value is None else f"1/{1 / value:.0f}" if value < 0.15 else f"{value:.2f}"


def seconds(job, repeats=3):
    """The median. Imports and first calls are paid before, on both sides."""
    times = []
    for _ in range(repeats):
        gc.collect()
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return sorted(times)[len(times) // 2]
