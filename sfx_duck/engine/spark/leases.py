"""Free what we hold in the Spark cluster as soon as nothing here refers to it.

Each view, broadcast, checkpoint and persisted set of rows has a `Lease`. Whatever needs the thing
keeps a reference to its lease.
"""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

Release = Callable[[], object]


class Lease:
    """Calls `release` once: when the lease is ended, or else when it is garbage collected."""

    def __init__(self, release: Release) -> None:
        self._release = release
        # The collector may run in the middle of a call to the JVM, so it must not make one itself.
        # It hands the release to a background thread.
        self._finalizer = weakref.finalize(self, _background_releases().put, release)
        # The cluster forgets everything when the program ends.
        self._finalizer.atexit = False

    @property
    def is_held(self) -> bool:
        return self._finalizer.alive

    def end(self) -> None:
        """Release now, unless that has been done."""
        if self._finalizer.detach():
            _release_quietly(self._release)


@functools.cache
def _background_releases() -> SimpleQueue[Release]:
    """The queue of a thread that calls whatever is put on it. The first call starts the thread."""
    queue: SimpleQueue[Release] = SimpleQueue()

    def serve() -> None:
        while True:
            _release_quietly(queue.get())

    threading.Thread(target=serve, name="sfx_spark_release", daemon=True).start()
    return queue


def _release_quietly(release: Release) -> None:
    # A session that has stopped holds nothing any more, and fails in many ways.
    with suppress(Exception):
        release()
