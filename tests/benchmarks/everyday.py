"""A mid-sized survey, a large experiment with nothing to find, and a folder of many runs."""

import statistics
import tempfile

import sfx_duck as sfx
from tests.benchmarks import rows
from tests.benchmarks.measuring import Row, Target, seconds
from tests.benchmarks.warehouse import all_three, fit
from tests.support import people

_WRITES = 200
_TIMED_WRITES = 5


def midsized(tables):
    def timed(name):
        path = tables.path(name)
        return seconds(lambda: all_three(fit(path)))

    million = timed("million")
    for name in ("60k", "99k"):
        job = f"logit `spe`, `ca` and `subpop`, {tables.size(name)}"
        yield Row(job, timed(name), tables.size("million"), million)


def flat(tables):
    def timed(name):
        path = tables.path(name)
        return seconds(lambda: all_three(sfx.fit(rows.EXPERIMENT, path, var="d")))

    job = f"OLS `spe`, `ca` and `subpop`, {tables.size('equal_effects')} of equal effects"
    varied = timed("varied_effects")
    yield Row(job, timed("equal_effects"), "effects that vary", varied, Target(2.5, 1.5))


def folder_writes(tables):
    """Each side is the median of five writes: the first five after the first, and the last five."""
    result = sfx.spe("y ~ d * x", people(100), var="d", draws=10)
    count = max(2 * _TIMED_WRITES, _WRITES // tables.shrink)
    with tempfile.TemporaryDirectory() as folder:

        def write(number):
            return seconds(lambda: result.write(f"r{number}", folder), 1)

        _, *times = map(write, range(count))
    early, late = map(statistics.median, (times[:_TIMED_WRITES], times[-_TIMED_WRITES:]))
    yield Row(f"the {count}th write to a folder", late, "the second", early, Target(2, 1))
