"""Compressed files, recognised by their first bytes whatever their name.

They are decompressed here and not by DuckDB, which does not check that they are complete.
"""

from __future__ import annotations

import importlib
import re
import shutil
from pathlib import Path
from typing import BinaryIO

from sfx_duck.readers.context import ReadContext

# A regular expression for the first bytes of each codec's files.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "lzma": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
}
# Each of the other codecs is the name of a module in the standard library.
_PYARROW_CODECS = ("zstd", "lz4")
_LONGEST_SIGNATURE = 10
_FIRST_BYTES = 512
_BLOCK_BYTES = 1 << 20


def first_bytes(file: Path) -> bytes:
    """The start of the file's decompressed content, enough to tell its format."""
    with _open_decompressed(file) as stream:
        return stream.read(_FIRST_BYTES)


def decompressed(context: ReadContext, file: Path) -> Path:
    """The file itself if it is not compressed, or else a decompressed scratch copy."""
    if _detect_codec(file) is None:
        return file
    copy = context.scratch_path()
    with _open_decompressed(file) as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target, _BLOCK_BYTES)
    return copy


def _detect_codec(file: Path) -> str | None:
    with file.open("rb") as stream:
        start = stream.read(_LONGEST_SIGNATURE)
    for codec, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return codec
    return None


def _open_decompressed(file: Path) -> BinaryIO:
    codec = _detect_codec(file)
    if codec is None:
        return file.open("rb")
    if codec in _PYARROW_CODECS:
        import pyarrow as pa

        return pa.input_stream(str(file), compression=codec)
    return importlib.import_module(codec).open(file, "rb")
