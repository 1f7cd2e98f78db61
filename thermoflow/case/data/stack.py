"""The pictures in some files as one stack of frames, of which only one is in memory at a time."""

import hashlib
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, repeat
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.errors import CaseError, InputError
from thermoflow.readers.image_files import Colour, Picture, read_pictures, refuse_too_large

Stamps = tuple[tuple[Path, int, int], ...]
"""Files, each with the time of its last change and its size."""


class Pages:
    """The pictures in some files, numbered in order. `scan` must run to its end first."""

    def __init__(self, files: list[Path], variable: str | None, channel: Colour) -> None:
        self.files, self._options = files, (variable, channel, len(files) == 1)
        self.size: tuple[int, ...] = ()
        """The rows and columns of each."""
        self._starts = [0]

    def __len__(self) -> int:
        return self._starts[-1]

    def scan(self) -> Iterator[Picture]:
        """Every picture, as they are counted and their sizes compared."""
        for path in self.files:
            self._starts.append(len(self))
            odd = None
            for picture in read_pictures(path, *self._options):
                self.size = self.size or picture.shape
                self._starts[-1] += 1
                refuse_too_large((len(self), *self.size))
                if picture.shape != self.size:
                    odd = odd or (len(self) - 1, picture.shape)
                elif picture.size:
                    yield picture
            if odd:
                raise InputError(
                    f"{self.label(odd[0])} has {_size(odd[1])}, but {self.label(0)} has "
                    f"{_size(self.size)}; give frames of one size"
                )
        if not self.size or 0 in self.size:
            raise InputError("there is no frame in these files; give some")

    def read(self, indices: Iterable[int]) -> Iterator[Picture]:
        """Those with some rising numbers."""
        for file, within in groupby(indices, self._file_of):
            pages = {index - self._starts[file] for index in within}
            yield from read_pictures(self.files[file], *self._options, pages)

    def label(self, index: int) -> str:
        file = self._file_of(index)
        start, stop = self._starts[file : file + 2]
        page = f" (page {index - start + 1})" if stop - start > 1 else ""
        return f"{self.files[file]}{page}"

    def _file_of(self, index: int) -> int:
        return bisect_right(self._starts, index) - 1


class Masks:
    """Pictures that are bright where frames are hidden: one for all frames, or one for each."""

    def __init__(self, files: list[Path]) -> None:
        self.pages = Pages(files, None, "grey")
        self._threshold = max(np.nanmax(mask, initial=0) for mask in self.pages.scan()) / 2

    def hidden(self, indices: Iterable[int]) -> Iterator[NDArray[np.bool_]]:
        """For the frames with some rising numbers."""
        if len(self.pages) == 1:
            return repeat(next(self.pages.read([0])) > self._threshold)
        return (mask > self._threshold for mask in self.pages.read(indices))

    def check(self, frames: Pages) -> None:
        if self.pages.size != frames.size:
            raise InputError(
                f"{self.pages.label(0)} has {_size(self.pages.size)}, the frames "
                f"{_size(frames.size)}; match them"
            )
        if len(self.pages) not in (1, len(frames)):
            raise InputError(
                f"there are {len(self.pages)} masks; give one, or one for each of "
                f"{len(frames)} frames"
            )


@dataclass(frozen=True, eq=False)
class Stack:
    """What one pass through the files has found. It holds no pixels, and reads them on demand."""

    pages: Pages
    masks: Masks | None
    scale: float
    digest: str
    """The SHA-256 of all values, over (frame, row, column)."""
    checksums: list[int]
    flaw: str | None
    """Why one of the frames is of no use, if that is so."""

    def read(self, indices: Sequence[int]) -> Iterator[Picture]:
        """The frames with some rising numbers, which must still be as they were."""
        pictures = self.pages.read(indices)
        masks = self.masks.hidden(indices) if self.masks and indices else iter(())
        for index in indices:
            picture = next(pictures, None)
            frame = None if picture is None else _masked(picture, next(masks, None)) * self.scale
            if frame is None or zlib.crc32(frame.data) != self.checksums[index]:
                either = " or its mask" if self.masks else ""
                raise InputError(
                    f"{self.pages.label(index)}{either} has changed since the case was read; "
                    "leave the files alone until the run ends"
                )
            yield frame


def survey(
    files: list[Path], masks: list[Path], variable: str | None, channel: Colour, scale: float
) -> Stack:
    """Pass through the files once. Raises a CaseError that starts with `images` or `mask`."""
    return _survey(_stamped(files), _stamped(masks), variable, channel, scale)


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put a key of the data's table before any error in its input."""
    try:
        yield
    except InputError as error:
        raise CaseError(f"{key}: {error}") from None


@lru_cache(maxsize=4)
def _survey(
    files: Stamps, mask_files: Stamps, variable: str | None, channel: Colour, scale: float
) -> Stack:
    """Remembered, since each run of a study is a case with the same images."""
    with blaming("mask"):
        masks = Masks([path for path, *_ in mask_files]) if mask_files else None
        hidden = masks.hidden(range(len(masks.pages))) if masks else iter(())
    pages = Pages([path for path, *_ in files], variable, channel)
    digest, checksums, flaws = hashlib.sha256(), [], []
    with blaming("images"):
        for index, picture in enumerate(pages.scan()):
            frame = _masked(picture, next(hidden, None))
            if np.isnan(frame).all():
                flaws.append((index, "is hidden all over; a mask is black where frames show"))
            elif np.nanmin(frame) == np.nanmax(frame):
                flaws.append((index, "is blank; leave it out"))
            frame = frame * scale
            digest.update(frame.data)
            checksums.append(zlib.crc32(frame.data))
    if masks:
        with blaming("mask"):
            masks.check(pages)
    flaw = next((f"{pages.label(index)} {text}" for index, text in flaws), None)
    return Stack(pages, masks, scale, digest.hexdigest(), checksums, flaw)


def _masked(picture: Picture, hidden: NDArray[np.bool_] | None) -> Picture:
    """NaN where it is hidden. A mask that does not fit is left for the caller to refuse."""
    if hidden is not None and hidden.shape == picture.shape:
        picture = np.where(hidden, np.float32(np.nan), picture)
    return np.ascontiguousarray(picture)


def _stamped(files: list[Path]) -> Stamps:
    return tuple((file, file.stat().st_mtime_ns, file.stat().st_size) for file in files)


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[-1]} x {shape[-2]} pixels"
