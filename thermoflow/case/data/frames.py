"""A sequence of images: which files, in what order, when and where."""

import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from thermoflow.case.data.stack import Stack, blaming, survey
from thermoflow.case.sections.data import Data
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, InputError
from thermoflow.readers.image_files import ARRAY_SUFFIXES, PICTURE_SUFFIXES, Picture
from thermoflow.readers.text import resolve

_OUR_FILES = ("results.nc", "pictures.nc", "film.nc")
Stacks = dict[tuple[object, ...], Stack]
"""Stacks whose files have been read, by the settings that decide their values."""


@dataclass(frozen=True)
class Placement:
    """Pixel (column, row) has its centre at first + step * (column, row). Rows run against y."""

    first: Array
    step: Array

    def to_points(self, pixels: Array) -> Array:
        return self.first + self.step * pixels

    def to_pixels(self, points: Array) -> Array:
        return (points - self.first) / self.step


@dataclass(frozen=True, eq=False)
class Frames:
    """The images of one entry of `[data]`, with their times. Their pixels stay in the files."""

    settings: Data
    stack: Stack
    times: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of frames, rows and columns."""
        return len(self.times), *self.stack.pages.size

    @property
    def pairs(self) -> list[int]:
        """The first frame of each pair. Its second is the next."""
        return list(range(0, len(self.times) - 1, 2 if self.settings.paired else 1))

    @property
    def files(self) -> list[Path]:
        return self.stack.pages.files

    @property
    def masks(self) -> list[Path]:
        return self.stack.masks.pages.files if self.stack.masks else []

    def read(self, indices: Sequence[int]) -> Iterator[Picture]:
        """The frames with some rising numbers, in turn: over (row, column), and NaN if hidden."""
        return self.stack.read(indices)

    def placement(self, bounds: Array) -> Placement:
        """Without a pixel size, the frames fill the bounds of the mesh."""
        counts, settings = np.array(self.shape[:0:-1]), self.settings
        size = np.ones(2) * (settings.pixel_size or np.ptp(bounds, axis=0) / counts)
        corner = np.array(settings.origin or bounds[0])
        return Placement(corner + size * [0.5, counts[1] - 0.5], size * [1, -1])


def filled(frame: NDArray[np.floating]) -> Array:
    """Hidden pixels take the value of the nearest that shows."""
    from scipy import ndimage  # It is slow to load.

    if (hidden := np.isnan(frame)).any():
        nearest = ndimage.distance_transform_edt(
            hidden, return_distances=False, return_indices=True
        )
        frame = frame[tuple(nearest)]
    return frame.astype(float)


def natural_key(path: Path) -> list[str | int]:
    """frame2 comes before frame10."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def find_files(folder: Path, entries: Sequence[str], suffixes: Sequence[str] = ()) -> list[Path]:
    """Each entry is a file, a pattern, or a folder of images or of files with those `suffixes`."""
    files = []
    for entry in entries:
        if (path := resolve(folder, entry)).is_file():
            found = [path]
        elif path.is_dir() and suffixes:
            found = [file for file in path.glob("[!.]*") if file.suffix.lower() in suffixes]
        elif path.is_dir():
            # Arrays that lie beside pictures are results or notes, and no frames.
            files_in = [file for file in path.glob("[!.]*") if file.name not in _OUR_FILES]
            found = [file for file in files_in if file.suffix.lower() in PICTURE_SUFFIXES]
            found = found or [file for file in files_in if file.suffix.lower() in ARRAY_SUFFIXES]
        else:
            pattern = str(Path(entry).expanduser())
            found = [folder / match for match in glob.glob(pattern, root_dir=folder)]  # noqa: PTH207
        if not (found := [file for file in found if file.is_file()]):
            raise InputError(
                f"there is no {'file' if suffixes else 'image'} at {path}; check the path"
            )
        files += sorted(found, key=natural_key)
    return files


def read_frames(settings: Data, folder: Path, least: int, known: Stacks | None = None) -> Frames:
    """Check some frames, without touching their files if they are `known`. They are from then on.

    Raises a CaseError that starts with the key within the data's table.
    """
    known = {} if known is None else known
    names = tuple(settings.images or ()), tuple(settings.mask or ())
    key = folder, names, settings.variable, settings.channel, settings.scale
    if key not in known:
        known[key] = _find_stack(settings, folder)
    stack, count = known[key], len(known[key].pages)
    if count < least:
        raise CaseError(f"images: {stack.pages.label(0)} is a single frame; give two or more")
    if stack.flaw:
        raise CaseError(f"images: {stack.flaw}")
    if settings.paired and count % 2:
        last = stack.pages.label(count - 1)
        raise CaseError(f"paired: {last} is left over from {count} frames; give two for each pair")
    times = np.array(settings.times or np.arange(count) * (settings.interval or 1.0))
    if len(times) != count or (np.diff(times) <= 0).any():
        raise CaseError(f"times: give {count} rising times, one for each frame")
    return Frames(settings, stack, times)


def frame_files(
    folder: Path, images: Sequence[str], mask: Sequence[str]
) -> tuple[list[Path], list[Path]]:
    """The files of the frames, and those of the masks, which may lie among them."""
    with blaming("mask"):
        masks = find_files(folder, mask)
    with blaming("images"):
        found, unwanted = find_files(folder, images), {file.resolve() for file in masks}
    return [file for file in found if file.resolve() not in unwanted], masks


def _find_stack(settings: Data, folder: Path) -> Stack:
    files, masks = frame_files(folder, settings.images or [], settings.mask or [])
    return survey(files, masks, settings.variable, settings.channel, settings.scale)
