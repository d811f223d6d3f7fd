"""Storage for columns that are read from the database once and replayed for each pass."""

from __future__ import annotations

import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.borrowing import Borrowed
from sfx_duck.engine.narrow import Columns
from sfx_duck.errors import DataError

# Rows that take more than this in all go to the file, so a huge table needs less memory.
MEMORY_BYTES = 1 << 30
# Memory is taken in slabs that are large enough for huge pages, which cost few page faults.
_SLAB_BYTES = 64 << 20
_ALIGNMENT = 64


class _Place(NamedTuple):
    """Where a column lies among its batch's bytes."""

    start: int
    dtype: np.dtype


class _StoredBatch(NamedTuple):
    """A batch's columns, laid end to end."""

    rows: int
    places: dict[str, _Place]
    wide_types: Mapping[str, np.dtype]
    borrowed: Mapping[str, Borrowed]  # columns that are not among the bytes
    nbytes: int
    data: Array | int  # the bytes, or where they start in the file

    def arrays_in(self, data: Array | mmap.mmap) -> dict[str, Array]:
        arrays = {}
        for name, place in self.places.items():
            arrays[name] = np.frombuffer(data, place.dtype, self.rows, place.start)
        return arrays


class Spool:
    """Numbered batches of columns, in memory or, if they are too large, in a temporary file.

    The file has no name, so nothing is left behind if the program is killed.
    """

    def __init__(self, expected_rows: int, taken_bytes: int = 0) -> None:
        """`taken_bytes` is the memory that other columns of the same rows have already."""
        self._expected_rows = expected_rows
        self._allowed_bytes = MEMORY_BYTES - taken_bytes
        self._batches: dict[int, _StoredBatch] = {}
        self.memory_bytes = 0
        self._free_slab = np.empty(0, np.uint8)
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  (open for as long as the fit lives)
        weakref.finalize(self, _close_quietly, self._file)

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, index: int) -> Columns:
        batch = self._batches[index]
        if isinstance(batch.data, int):
            # Mapping copies nothing, and mapping one batch at a time keeps the process small.
            mapped = mmap.mmap(
                self._file.fileno(), batch.nbytes, access=mmap.ACCESS_READ, offset=batch.data
            )
            arrays = batch.arrays_in(mapped)
        else:
            arrays = batch.arrays_in(batch.data)
        for name, borrowed in batch.borrowed.items():
            arrays[name] = borrowed.values()
        return Columns(arrays, batch.wide_types)

    def put(self, index: int, columns: Columns, borrowed: Mapping[str, Borrowed]) -> None:
        """Store a batch under its index, from any thread. What is not `borrowed` is copied."""
        places, nbytes, rows = {}, 0, 1
        for name, values in columns.stored.items():
            if name not in borrowed:
                rows = len(values)
                places[name] = _Place(nbytes, values.dtype)
                nbytes += _rounded_up(values.nbytes, _ALIGNMENT)

        row_bytes = sum(place.dtype.itemsize for place in places.values())
        memory = self._reserve_memory(nbytes, expected=row_bytes * self._expected_rows)
        data = np.zeros(nbytes, np.uint8) if memory is None else memory
        batch = _StoredBatch(rows, places, columns.wide_types, borrowed, nbytes, data)
        for name, copy in batch.arrays_in(data).items():
            copy[:] = columns.stored[name]
        data.flags.writeable = False
        with self._lock:
            self._batches[index] = self._written(batch) if memory is None else batch

    def spill(self) -> None:
        """Move the batches that are in memory to the file."""
        with self._lock:
            for index, batch in self._batches.items():
                self._batches[index] = self._written(batch)
            self.memory_bytes = 0
            self._free_slab = np.empty(0, np.uint8)

    def _reserve_memory(self, nbytes: int, expected: int) -> Array | None:
        """So many bytes, or None if they, or those `expected` of all batches, are too many."""
        with self._lock:
            if max(expected, self.memory_bytes + nbytes) > self._allowed_bytes:
                return None
            if len(self._free_slab) < nbytes:
                self._free_slab = np.empty(max(nbytes, _SLAB_BYTES), np.uint8)
            reserved, self._free_slab = np.split(self._free_slab, [nbytes])
            self.memory_bytes += nbytes
            return reserved

    def _written(self, batch: _StoredBatch) -> _StoredBatch:
        """The batch, with its bytes in the file."""
        if isinstance(batch.data, int) or not batch.nbytes:
            return batch
        start = _rounded_up(self._file.tell(), mmap.ALLOCATIONGRANULARITY)  # as a map must start
        # Writing into reserved space is quicker, where the system and the disk can reserve it.
        with suppress(AttributeError, OSError):
            os.posix_fallocate(self._file.fileno(), start, batch.nbytes)
        try:
            self._file.seek(start)
            self._file.write(batch.data.data)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"Cannot keep the model's columns in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from error
        return batch._replace(data=start)


def _rounded_up(number: int, multiple: int) -> int:
    return (number + multiple - 1) // multiple * multiple


def _close_quietly(file: IO[bytes]) -> None:
    with suppress(OSError):  # on a full disk, closing tries the failed write again
        file.close()
