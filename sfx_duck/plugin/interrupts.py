"""Pass Ctrl-C on to an analysis that runs on one of DuckDB's threads.

Python tells only the main thread, whose statement then ends. The analysis would carry on unseen,
keep the connection busy, and write its run. So the program's handler of SIGINT is wrapped in one
that also raises KeyboardInterrupt in the analysis's thread, and stops its query.
"""

from __future__ import annotations

import ctypes
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NamedTuple

import duckdb

_SignalHandler = Callable[[int, FrameType | None], object]


class _RunningAnalysis(NamedTuple):
    thread_id: int
    stop_query: Callable[[], None]


class InterruptRelay:
    """Carries Ctrl-C from the main thread to the analysis that is running, or is about to."""

    def __init__(self) -> None:
        self._running: _RunningAnalysis | None = None
        self._is_pending = False  # Ctrl-C came, perhaps before the analysis started

    def listen(self, _: bool) -> bool:
        """Wrap the handler of SIGINT, which only the main thread may do.

        This is a function for SQL, which is all that its argument and its value are for. DuckDB
        calls it while it plans a statement, on the thread that sent the statement.
        """
        self._is_pending = False
        handler = signal.getsignal(signal.SIGINT)
        # For every statement, because a notebook puts its own handler back before every cell.
        if threading.current_thread() is threading.main_thread() and callable(handler):
            original = handler.original if isinstance(handler, _RelayingHandler) else handler
            signal.signal(signal.SIGINT, _RelayingHandler(original, self))
        return True

    @contextmanager
    def interruptible(self, stop_query: Callable[[], None]) -> Iterator[None]:
        """Within this block, Ctrl-C raises KeyboardInterrupt here and calls `stop_query`."""
        try:
            self._running = _RunningAnalysis(threading.get_ident(), stop_query)
            if self._is_pending:
                raise KeyboardInterrupt
            yield
        finally:
            self._running = None
            self._is_pending = False

    def pass_on(self) -> None:
        """Interrupt the analysis, unless it runs on this thread and so is interrupted already."""
        self._is_pending = True
        running = self._running  # read once, since the other thread may clear it
        if running is None or running.thread_id == threading.get_ident():
            return
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(running.thread_id), ctypes.py_object(KeyboardInterrupt)
        )
        with suppress(duckdb.Error):
            running.stop_query()


class _RelayingHandler:
    """Calls the program's own handler. If that raises KeyboardInterrupt, tells the relay too."""

    def __init__(self, original: _SignalHandler, relay: InterruptRelay) -> None:
        self.original = original
        # A weak reference, since the handler stays installed after the connection has gone.
        self._relay = weakref.ref(relay)

    def __call__(self, signal_number: int, frame: FrameType | None) -> None:
        try:
            self.original(signal_number, frame)
        except KeyboardInterrupt:
            relay = self._relay()
            if relay is not None:
                relay.pass_on()
            raise
