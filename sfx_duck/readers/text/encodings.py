"""Turn text in any encoding into a UTF-8 file, which is what DuckDB reads.

The encoding comes from a byte order mark, or else from the read option, or else from the bytes:
UTF-16 by its zeros, then UTF-8, and last Windows-1252 if the words look Western European.
"""

from __future__ import annotations

import codecs
import re
import shutil
from pathlib import Path

from sfx_duck.errors import DataError
from sfx_duck.readers.compression import decompressed
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.options import option_hint

_START_BYTES = 4096
_BLOCK_SIZE = 1 << 20
_ENOUGH_WORDS = 1000
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
# Western words have an accent or two. In other scripts, whole words are outside ASCII.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}|^[\x80-\xff]{2}$")


def as_utf8(context: ReadContext, file: Path) -> Path:
    """The file itself if it is plain UTF-8 already, or else a scratch copy in UTF-8."""
    path = decompressed(context, file)
    with path.open("rb") as stream:
        start = stream.read(_START_BYTES)
    encoding = _encoding_by_mark(start) or context.options.encoding or _unmarked_utf16(start)
    if encoding is None:
        if _looks_binary(start):
            raise DataError(
                f"{file.name!r} is not text, nor any format that can be read. Save it as CSV or "
                f"Parquet, or name its format, as in {option_hint('format', 'stata')}."
            )
        if _is_utf8(path):
            return path
        encoding = _assume_windows_1252(context, file, path)

    copy = context.scratch_path()
    try:
        with path.open(encoding=encoding) as source, copy.open("w", encoding="utf-8") as target:
            shutil.copyfileobj(source, target, _BLOCK_SIZE)
    except UnicodeError as error:
        raise _decoding_error(file, path, encoding) from error
    return copy


def _encoding_by_mark(start: bytes) -> str | None:
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(byte_order_mark):
            return encoding
    return None


def _unmarked_utf16(start: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in most odd bytes, or in most even ones."""
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    half_of_either = len(start) / 4
    if odd_zeros > half_of_either and 10 * even_zeros < half_of_either:
        return "utf-16-le"
    if even_zeros > half_of_either and 10 * odd_zeros < half_of_either:
        return "utf-16-be"
    return None


def _looks_binary(start: bytes) -> bool:
    has_control_bytes = re.search(rb"[\x01-\x08]", start) is not None
    return has_control_bytes and b"\0" in start


def _is_utf8(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            while stream.read(_BLOCK_SIZE):
                pass
    except UnicodeDecodeError:
        return False
    return True


def _assume_windows_1252(context: ReadContext, file: Path, path: Path) -> str:
    """Return "cp1252" with a note, or refuse if over one word in twenty speaks against it.

    Nearly any bytes decode as Windows-1252, so a lack of errors would prove nothing.
    """
    words = _non_ascii_words(path)
    evidence_against = 0
    for word in words:
        if _OTHER_SCRIPT.search(word):
            evidence_against += 1
        is_valid_utf8 = word.decode(errors="ignore").encode() == word
        if is_valid_utf8:
            evidence_against += 1
    if evidence_against > len(words) / 20:
        raise _decoding_error(file, path, "utf-8")
    example = words[0].decode("cp1252", "replace")[:40]
    context.notes.append(
        f"{file.name!r} is not UTF-8, and is read as Windows-1252, which gives {example!r}. "
        f"If that is misspelt, name the encoding, as in {option_hint('encoding', 'cp1250')}."
    )
    return "cp1252"


def _non_ascii_words(path: Path) -> list[bytes]:
    """The words with bytes outside ASCII, from as many blocks as it takes to find enough."""
    words: list[bytes] = []
    with path.open("rb") as stream:
        while len(words) < _ENOUGH_WORDS:
            block = stream.read(_BLOCK_SIZE)
            if not block:
                break
            if not block.isascii():
                words += [word for word in _WORD.findall(block) if not word.isascii()]
    return words


def _decoding_error(file: Path, path: Path, encoding: str) -> DataError:
    """An error that quotes the first line that does not decode."""
    subject = repr(file.name)
    with path.open(encoding=encoding, errors="replace") as stream:
        for line_number, line in enumerate(stream, 1):
            offset = line.find("\N{REPLACEMENT CHARACTER}")
            if offset >= 0:
                excerpt = line[max(offset - 20, 0) : offset + 20].strip()
                subject = f"Line {line_number:,} of {file.name!r} ({excerpt!r})"
                break
    return DataError(
        f"{subject} is not {encoding.removesuffix('-sig')} text. Save the file as UTF-8, or name "
        f"its encoding, as in {option_hint('encoding', 'cp1252')} (Western European), "
        "cp1251 (Cyrillic), cp932 (Japanese) or gbk (Chinese)."
    )
