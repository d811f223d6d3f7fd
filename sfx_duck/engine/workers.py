"""The threads that work on a fit, and its progress bar.

We split the work between threads ourselves and add their answers in a fixed order, so that a result
does not depend on the number of threads. BLAS would split sums in its own way, so it is held to one
thread meanwhile.
"""

from __future__ import annotations

import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import numpy as np

from sfx_duck.private_names import progress_bar

Argument = TypeVar("Argument")
Answer = TypeVar("Answer")

_CALLS_IN_FLIGHT_PER_THREAD = 2
_BAR_FORMAT = "{desc} {percentage:3.0f}% |{bar:30}| {elapsed} so far, {remaining} left"
# A bar that the user did not ask for appears only if the work takes longer than this.
_BAR_DELAY_SECONDS = 0.5
# The shares of a pass may add up to a little more than 1.
_ROUNDING_OF_STEPS = 1e-6
# Just under the largest block from which glibc's allocator learns.
_REUSED_BLOCK_BYTES = 31 << 20


class Workers:
    """Runs functions on `threads` threads, and shows their progress.

    With `progress=None`, the bar is shown only in a terminal or a notebook.
    """

    def __init__(self, threads: int, progress: bool | None) -> None:
        self.threads = threads
        reuse_freed_memory()
        # The lock by which the caller's threads take turns on a fit. An engine may replace it with
        # the lock of its connection.
        self.turn: AbstractContextManager[Any] = threading.RLock()
        if progress is None:
            self._shows_bar = _is_interactive()
            self._bar_delay = _BAR_DELAY_SECONDS
        else:
            self._shows_bar = progress
            self._bar_delay = 0.0
        self._bar: Any = None
        self._bar_counts_passes = True

    def map(
        self, function: Callable[[Argument], Answer], arguments: Iterable[Argument]
    ) -> Iterator[Answer]:
        """`function` of each argument, computed on the threads and yielded in order.

        Few calls are in flight at a time, which bounds both memory and the wait after Ctrl-C.
        """
        is_one_call = isinstance(arguments, list) and len(arguments) == 1
        if self.threads == 1 or is_one_call:
            for argument in arguments:
                yield _without_numpy_warnings(function, argument)
            return
        pool = ThreadPoolExecutor(self.threads)
        in_flight: deque[Future[Answer]] = deque()
        try:
            for argument in arguments:
                in_flight.append(pool.submit(_without_numpy_warnings, function, argument))
                if len(in_flight) > _CALLS_IN_FLIGHT_PER_THREAD * self.threads:
                    yield in_flight.popleft().result()
            while in_flight:
                yield in_flight.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    @contextmanager
    def progress_stage(
        self, label: str, steps: float, counts_passes: bool = True
    ) -> Iterator[None]:
        """Run a stage of the work under a progress bar of `steps` steps.

        A step is a pass over the data or, without `counts_passes`, only what `step` reports. The
        stage holds the fit's lock, with BLAS on one thread and numpy's warnings off.
        """
        with self.turn:
            outer_bar, outer_counts_passes = self._bar, self._bar_counts_passes
            self._bar = self._new_bar(label, steps)
            self._bar_counts_passes = counts_passes
            try:
                with single_threaded_blas(), np.errstate(all="ignore"):
                    yield
            finally:
                if self._bar is not None:
                    self._bar.close()
                self._bar, self._bar_counts_passes = outer_bar, outer_counts_passes

    def passed(self, share: float) -> None:
        """Report that this share of a pass over the data is done."""
        if self._bar_counts_passes:
            self.step(share)

    def step(self, steps: float = 1) -> None:
        """Advance the bar, and lengthen it if it would overflow."""
        bar = self._bar
        if bar is not None:
            # The number of passes is an estimate: Newton's method may want another.
            bar.total = max(bar.total, np.ceil(bar.n + steps - _ROUNDING_OF_STEPS))
            bar.update(min(steps, bar.total - bar.n))

    def _new_bar(self, label: str, steps: float) -> Any:
        if not self._shows_bar:
            return None
        bar_class = progress_bar()
        return bar_class(
            total=steps, desc=label, bar_format=_BAR_FORMAT, leave=False, delay=self._bar_delay
        )


def reuse_freed_memory() -> None:
    """Have each batch's arrays made in the memory that those of the last batch have left.

    glibc hands a large freed block back to the system, and the next array then pays a page fault
    for every 4 kB. But once it has seen a block freed, it keeps smaller ones for reuse, up to twice
    that size in all (see M_MMAP_THRESHOLD in `man mallopt`). Other allocators ignore this.
    """
    np.empty(_REUSED_BLOCK_BYTES, np.uint8)


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _without_numpy_warnings(function: Callable[[Argument], Answer], argument: Argument) -> Answer:
    # Overflow and 0/0 are expected in draws; their infinities and NaNs are checked by value.
    with np.errstate(all="ignore"):
        return function(argument)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that its sums keep one order on any number of cores."""
    # Some libraries have one limit for the process, and others a limit for each thread.
    with _PROCESS_BLAS_LIMIT, _limit_blas():
        yield


class _ProcessBlasLimit:
    """OpenBLAS has one limit for the process, so only the last of overlapping fits may lift it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._limit = _in_short_lived_thread(_limit_blas)
            self._holders += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                _in_short_lived_thread(self._limit.restore_original_limits)


_PROCESS_BLAS_LIMIT = _ProcessBlasLimit()


def _limit_blas() -> Any:
    return _threadpool_controller().limit(limits=1, user_api="blas")


@functools.cache
def _threadpool_controller() -> Any:
    import scipy.special  # noqa: F401  (loads scipy's copy of BLAS, so that it is found too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _in_short_lived_thread(function: Callable[[], Answer]) -> Answer:
    # While the thread that set a limit lives, threadpoolctl lets no other thread change it.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()
