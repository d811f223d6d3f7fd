"""The needed columns, read from the database once and replayed for each pass."""

from __future__ import annotations

import tempfile
import threading
import weakref

import pyarrow as pa

from sfx_duck.errors import DataError

MEMORY_BYTES = 256 << 20


class Spool:
    """Arrow batches in memory up to a budget, then in a file that has no name to leave behind."""

    def __init__(self, schema: pa.Schema) -> None:
        self._schema = schema
        self._batches: list[pa.RecordBatch | tuple[int, int]] = []
        self._held = 0
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  (open for as long as the fit lives)
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return len(self._batches)

    def append(self, batch: pa.RecordBatch) -> None:
        self._held += batch.nbytes
        if self._held <= MEMORY_BYTES:
            self._batches.append(batch)
            return
        message = batch.serialize()
        self._batches.append((self._file.tell(), message.size))
        try:
            self._file.write(message)
        except OSError as error:
            raise DataError(
                f"Cannot keep the model's columns in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from error

    def __getitem__(self, index: int) -> pa.RecordBatch:
        entry = self._batches[index]
        if not isinstance(entry, tuple):
            return entry
        message = pa.allocate_buffer(entry[1])
        with self._lock:
            self._file.seek(entry[0])
            self._file.readinto(message)
        return pa.ipc.read_record_batch(message, self._schema)
