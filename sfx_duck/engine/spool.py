"""Storage for Arrow batches that are read from the database once and replayed for each pass."""

from __future__ import annotations

import mmap
import os
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import IO, NamedTuple

import pyarrow as pa

from sfx_duck.errors import DataError

MEMORY_BYTES = 128 << 20


class _FileRange(NamedTuple):
    """Where a batch lies in the spool's file, in bytes."""

    start: int
    length: int


class Spool:
    """Numbered batches: in memory up to MEMORY_BYTES, and the rest in a temporary file.

    The file has no name, so nothing is left behind if the program is killed.
    """

    def __init__(self) -> None:
        self._batches: dict[int, pa.RecordBatch | _FileRange] = {}
        self._total_bytes = 0
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  (open for as long as the fit lives)
        weakref.finalize(self, _close_quietly, self._file)

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, index: int) -> pa.RecordBatch:
        stored = self._batches[index]
        if isinstance(stored, _FileRange):
            return self._read(stored)
        return stored

    def put(self, numbered: tuple[int, pa.RecordBatch]) -> int:
        """Store a batch under its index, from any thread, and return its number of rows."""
        index, batch = numbered
        with self._lock:
            self._total_bytes += batch.nbytes
            if self._total_bytes <= MEMORY_BYTES:
                self._batches[index] = batch
            else:
                self._batches[index] = self._write(batch)
        return batch.num_rows

    def spill(self) -> None:
        """Move the batches that are in memory to the file."""
        with self._lock:
            for index, stored in self._batches.items():
                if not isinstance(stored, _FileRange):
                    self._batches[index] = self._write(stored)

    def _write(self, batch: pa.RecordBatch) -> _FileRange:
        # A memory map must start at a page, so round the end of the file up to the next.
        page = mmap.ALLOCATIONGRANULARITY
        start = (self._file.tell() + page - 1) // page * page
        # Writing into reserved space is quicker, where the system and the disk can reserve it.
        with suppress(AttributeError, OSError):
            os.posix_fallocate(self._file.fileno(), start, batch.nbytes)
        try:
            self._file.seek(start)
            with pa.ipc.new_stream(self._file, batch.schema) as writer:
                writer.write_batch(batch)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"Cannot keep the model's columns in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from error
        return _FileRange(start, self._file.tell() - start)

    def _read(self, stored: _FileRange) -> pa.RecordBatch:
        # Mapping copies nothing, and mapping one batch at a time keeps the process small.
        mapped = mmap.mmap(
            self._file.fileno(), stored.length, access=mmap.ACCESS_READ, offset=stored.start
        )
        return pa.ipc.open_stream(pa.py_buffer(mapped)).read_next_batch()


def _close_quietly(file: IO[bytes]) -> None:
    with suppress(OSError):  # on a full disk, closing tries the failed write again
        file.close()
