"""Geometry files however they were saved: compressed, or as text in any encoding."""

import codecs
import gzip
import os
import tempfile
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from thermoflow.core.errors import InputError
from thermoflow.geometry.arrays import Indices, Points
from thermoflow.geometry.files.faults import FileFault, damaged
from thermoflow.readers.text import as_text

BLOCK_BYTES = 2**20
# What `as_text` changes. The last stands for any byte that is not UTF-8.
_FLAWS = "\r\x1a\N{NO-BREAK SPACE}\N{BYTE ORDER MARK}\N{REPLACEMENT CHARACTER}"
_GZIP = b"\x1f\x8b"
_WIDE_MARKS = (b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")


def suffix_of(path: Path) -> str:
    """The suffix that tells the format, in lower case and without any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def file_bytes(path: Path, most: int = -1) -> bytes:
    """A file's bytes, or the first so many, unpacked if it is compressed."""
    with path.open("rb") as file:
        packed = file.read(2) == _GZIP
        file.seek(0)
        try:
            return gzip.GzipFile(fileobj=file).read(most) if packed else file.read(most)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise damaged("it cannot be unpacked") from None


def narrow_bytes(path: Path) -> bytes:
    """Those of a format that may be text or binary. Text in UTF-16 or UTF-32 becomes UTF-8."""
    data = file_bytes(path)
    if data.startswith(_WIDE_MARKS) or 0 in data[:2]:
        return file_text(path).encode()
    return data.removeprefix(b"\xef\xbb\xbf")


def file_text(path: Path) -> str:
    try:
        return as_text(file_bytes(path), path)
    except InputError as error:
        raise FileFault(str(error).removeprefix(f"{path}: ")) from None


def as_name(raw: bytes) -> str:
    """A name within a file that states no encoding."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def whole_numbers(text: str | bytes) -> Indices:
    """Those in a text that has only white space between them. Raises ValueError."""
    return _numbers(text, np.int64)


def real_numbers(text: str | bytes) -> Points:
    return _numbers(text, np.float64)


def _numbers(text: str | bytes, kind: type) -> np.ndarray:
    if not text.strip():
        return np.zeros(0, kind)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Older NumPy only warns when it stops short of the end.
        try:
            return np.fromstring(text, kind, sep=" ")
        except DeprecationWarning as warning:
            raise ValueError(str(warning)) from None


@contextmanager
def in_utf8(path: Path) -> Iterator[Path]:
    """The file itself, or an unpacked and clean copy for a library."""
    if not _may_need_copy(path):
        yield path
        return
    data = file_bytes(path)
    text = _cleaned(data, path)
    if text is None and path.suffix.lower() != ".gz":
        yield path
    else:
        with copy_beside(path, data if text is None else text.encode()) as copy:
            yield copy


@contextmanager
def copy_beside(path: Path, data: bytes) -> Iterator[Path]:
    """A file with other content. It lies beside the first if it can, for the files it names."""
    folder = path.parent if os.access(path.parent, os.W_OK) else None
    with tempfile.NamedTemporaryFile(prefix=".", suffix=suffix_of(path), dir=folder) as copy:
        Path(copy.name).write_bytes(data)
        yield Path(copy.name)


def _may_need_copy(path: Path) -> bool:
    """False for a file that is plainly clean, binary or XML. It is looked at block by block."""
    with path.open("rb") as file:
        block = file.read(BLOCK_BYTES)
        if block.startswith((_GZIP, *_WIDE_MARKS)) or path.suffix.lower() == ".gz":
            return True
        if 0 in block[:2]:  # UTF-16 without a mark never has three zeros in a row.
            return bytes(3) not in block
        if block.removeprefix(codecs.BOM_UTF8).startswith(b"<"):
            return False
        decoder, is_flawed = codecs.getincrementaldecoder("utf-8")("replace"), False
        while block:
            if 0 in block:
                return False
            text = decoder.decode(block)
            is_flawed = is_flawed or any(flaw in text for flaw in _FLAWS)
            block = file.read(BLOCK_BYTES)
        return is_flawed or bool(decoder.decode(b"", final=True))


def _cleaned(data: bytes, path: Path) -> str | None:
    """None for a file that is clean or binary, or XML, which declares its own encoding."""
    if data.isascii() and b"\r" not in data and 0 not in data[:2]:
        return None
    try:
        text = as_text(data, path)
    except InputError:
        return None
    # Gmsh skips a byte-order mark and reads any line ending, and meshio does neither.
    as_read = data.decode("utf-8", "replace")
    if suffix_of(path) == ".geo":
        as_read = as_read.removeprefix("\ufeff").replace("\r\n", "\n")
    return None if text.startswith("<") or unicodedata.normalize("NFC", as_read) == text else text
