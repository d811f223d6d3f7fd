"""Change several files of a folder as one, although only a single rename is atomic.

The folder has a subfolder for each table, and a hidden one, `.sfx`, for the journal. A *step* puts
or removes one file of one table. A write goes through three stages:

1. Its steps collect in `.sfx/draft`. Each is a file whose name gives its place in the order, its
   action and its target. A step that puts a file holds that file's content.
2. Renaming `.sfx/draft` to `.sfx/committed` commits them all at once.
3. The steps are applied in order, each by a rename or a removal.

If the writer dies in the last stage, the next writer finishes it. Until then our own readers take
a committed step for the file itself, and so see the whole write.
"""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from filelock import FileLock, Timeout

from sfx_duck.errors import StoreError
from sfx_duck.store.destination import say_waiting

# A step may also put a file directly in here, as if it were a table.
JOURNAL_FOLDER = ".sfx"

_PUT = "put"
_REMOVE = "remove"
# Ends the name of a step's file, which hides it from readers of **/*.parquet.
_STEP_SUFFIX = "step"
# How long a file that a reader has open is waited for, and the pause between tries.
OPEN_FILE_WAIT_SECONDS = 5.0
_RETRY_SECONDS = 0.05


class _Step(NamedTuple):
    path: Path  # named <number>~<action>~<table>~<file>~step
    action: str  # _PUT or _REMOVE
    table: str
    file: str


class FolderJournal:
    """Reads and changes the files `<root>/<table>/<file>`."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._journal_folder = root / JOURNAL_FOLDER
        self.draft_folder = self._journal_folder / "draft"
        self._committed_folder = self._journal_folder / "committed"
        self._is_writing = False
        self._step_count = 0

    # Writing.

    @contextmanager
    def write_lock(self) -> Iterator[None]:
        """Keeps other writers out, but no readers. The lock ends with its process."""
        self._journal_folder.mkdir(exist_ok=True)
        lock = FileLock(self._journal_folder / "writer")
        try:
            held_lock = lock.acquire(blocking=False)
        except Timeout:
            say_waiting(f"another write to {str(self._root)!r} to end")
            held_lock = lock.acquire()
        with held_lock:
            # A writer that died may have left steps. Finish them if committed, else discard them.
            self._apply_committed_steps()
            shutil.rmtree(self.draft_folder, ignore_errors=True)
            yield

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Collect steps, and commit and apply them if the block ends without an error."""
        self.draft_folder.mkdir()
        self._is_writing = True
        try:
            yield
            for path in self.draft_folder.iterdir():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
            self.draft_folder.rename(self._committed_folder)
        finally:
            self._is_writing = False
            shutil.rmtree(self.draft_folder, ignore_errors=True)
        self._apply_committed_steps()

    def put(self, table: str, file: str, supersede: bool = True) -> Path:
        """Add a step that creates or replaces a file. Returns the path to write its content to.

        With `supersede`, this write's earlier steps for the same file are cancelled.
        """
        return self._add_step(_PUT, table, file, supersede)

    def remove(self, table: str, file: str, supersede: bool = True) -> None:
        """Add a step that removes a file. `supersede` is as in `put`."""
        self._add_step(_REMOVE, table, file, supersede).touch()

    def _add_step(self, action: str, table: str, file: str, supersede: bool) -> Path:
        if supersede:
            for step in _steps_in(self.draft_folder):
                if (step.table, step.file) == (table, file):
                    step.path.unlink()
        self._step_count += 1
        return self.draft_folder / f"{self._step_count:06}~{action}~{table}~{file}~{_STEP_SUFFIX}"

    def _apply_committed_steps(self) -> None:
        for step in _steps_in(self._committed_folder):
            self._apply_patiently(step)
        shutil.rmtree(self._committed_folder, ignore_errors=True)

    def _apply_patiently(self, step: _Step) -> None:
        """Windows refuses to replace or remove a file for as long as a reader has it open."""
        deadline = time.monotonic() + OPEN_FILE_WAIT_SECONDS
        while True:
            try:
                self._apply(step)
                return
            except PermissionError as error:
                if time.monotonic() >= deadline:
                    raise StoreError(
                        f"Cannot replace {step.table}/{step.file} in {str(self._root)!r}: "
                        f"{error.strerror}. Close it in other programs, and check its rights. The "
                        "write is not lost: sfx.load sees it, and the next write completes it."
                    ) from error
            time.sleep(_RETRY_SECONDS)

    def _apply(self, step: _Step) -> None:
        table_folder = self._root / step.table
        if step.action == _PUT:
            table_folder.mkdir(exist_ok=True)
            step.path.replace(table_folder / step.file)
        else:
            (table_folder / step.file).unlink(missing_ok=True)
            with suppress(OSError):  # The folder holds other files.
                table_folder.rmdir()
            step.path.unlink()

    # Reading. These see the folder as it will be once the pending steps are applied.

    def tables(self) -> set[str]:
        """The names in the root that are taken, by a table's files or by a file of the user's."""
        changed = {table for table, _ in self._pending_steps()} - {JOURNAL_FOLDER}
        candidates = changed.union(_visible_names(self._root))
        return {name for name in candidates if self._is_taken(name, name in changed)}

    def files(self, table: str) -> list[str]:
        """The names of a table's files, sorted."""
        # The steps first: one that is applied in the meantime then shows in the listing.
        steps = [step for step in self._pending_steps().values() if step.table == table]
        files = set(_visible_names(self._root / table))
        for step in steps:
            if step.action == _PUT:
                files.add(step.file)
            else:
                files.discard(step.file)
        return sorted(files)

    def last_modified(self, table: str, suffix: str) -> str | None:
        """Of a table's files with this suffix, the one that changed last before this write."""
        times = {}
        with suppress(FileNotFoundError), os.scandir(self._root / table) as entries:
            for entry in entries:
                if entry.name.endswith(suffix) and not entry.name.startswith("."):
                    times[entry.name] = entry.stat().st_mtime_ns
        return max(times, key=times.__getitem__, default=None)

    def open(self, table: str, file: str) -> BinaryIO | None:
        """Open a file, or return None if there is none. It stays whole while it is open."""
        target = self._root / table / file
        # Each repeat means that a writer moved on meanwhile. What we found might then have been a
        # state between two of its steps.
        while True:
            version = _file_version(target)
            step = self._pending_steps().get((table, file))
            if step is not None:
                if step.action != _PUT:
                    return None
                with suppress(FileNotFoundError):
                    return step.path.open("rb")
            elif version is None:
                return None
            else:
                with suppress(FileNotFoundError):
                    stream = target.open("rb")
                    if _file_version(target) == version:
                        return stream
                    stream.close()

    def _pending_steps(self) -> dict[tuple[str, str], _Step]:
        """The last step for each (table, file): of our own write, or else of a committed one."""
        folder = self.draft_folder if self._is_writing else self._committed_folder
        return {(step.table, step.file): step for step in _steps_in(folder)}

    def _is_taken(self, name: str, has_steps: bool) -> bool:
        """An empty folder does not count, since a killed writer may leave one."""
        try:
            if has_steps:
                return (self._root / name).is_file() or bool(self.files(name))
            with os.scandir(os.path.join(self._root, name)) as entries:
                return any(not entry.name.startswith(".") for entry in entries)
        except FileNotFoundError:
            return False
        except (NotADirectoryError, PermissionError):
            return True


def _file_version(path: Path) -> tuple[int, int] | None:
    """A value that changes when the file is replaced. None if there is no such file."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_mtime_ns


def _visible_names(folder: Path) -> list[str]:
    """What a folder holds, sorted and without hidden files. Empty if there is no such folder."""
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        return []


def _steps_in(folder: Path) -> list[_Step]:
    """In the order in which they were added."""
    steps = []
    for name in _visible_names(folder):
        fields = name.split("~")
        if fields[-1] == _STEP_SUFFIX:
            action, table, file = fields[1:4]
            steps.append(_Step(folder / name, action, table, file))
    return steps
