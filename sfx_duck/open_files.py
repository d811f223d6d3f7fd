"""Find the database files that this process has open, without opening them again.

Under POSIX, closing any descriptor of a file releases every lock that the process has on it, and a
second writer then gets in. So such a file must not be opened again, even to see what it is.
"""

from __future__ import annotations

import os
import re
from contextlib import suppress

FileIdentity = tuple[int, int]  # its device and inode

_DESCRIPTORS_FOLDER = "/dev/fd"
_DATABASE_HEADER = re.compile(rb"(?s).{8}DUCK|SQLite format 3\0")
_HEADER_BYTES = 16


def held_databases() -> set[FileIdentity]:
    """The DuckDB and SQLite files that are open. Empty where the system does not list them."""
    if not os.path.isdir(_DESCRIPTORS_FOLDER):
        return set()
    databases = set()
    for name in os.listdir(_DESCRIPTORS_FOLDER):
        descriptor = int(name)
        with suppress(OSError):  # it may be closed by now, or not be open for reading
            status = os.fstat(descriptor)
            if status.st_size == 0:  # as for pipes and devices
                continue
            header = os.pread(descriptor, _HEADER_BYTES, 0)
            if _DATABASE_HEADER.match(header):
                databases.add((status.st_dev, status.st_ino))
    return databases


def identity(path: str | os.PathLike) -> FileIdentity | None:
    """What all names of one file have in common. None if the path leads to no file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
