"""A sequence of images: which files, in what order, when and where."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from thermoflow.case.sections.data import Data
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, InputError
from thermoflow.readers.image_files import (
    ARRAY_SUFFIXES,
    PICTURE_SUFFIXES,
    Picture,
    read_pictures,
    refuse_too_large,
)
from thermoflow.readers.text import resolve

_OUR_FILES = ("results.nc", "pictures.nc")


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
    """The images of one entry of `[data]`, with their times."""

    settings: Data
    values: Picture
    """Over (frame, row, column), and NaN where hidden."""
    times: Array
    files: list[Path]
    masks: list[Path]

    def placement(self, bounds: Array) -> Placement:
        """Without a pixel size, the frames fill the bounds of the mesh."""
        counts, settings = np.array(self.values.shape[:0:-1]), self.settings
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


def read_frames(settings: Data, folder: Path, least: int) -> Frames:
    """Raises a CaseError that starts with the key within the data's table."""
    key, masks = "mask", []
    try:
        masks = find_files(folder, settings.mask or [])
        key, unwanted = "images", {mask.resolve() for mask in masks}
        files = [
            f for f in find_files(folder, settings.images or []) if f.resolve() not in unwanted
        ]
        values, labels = _read(_stamped(files), settings.variable, settings.channel)
        if len(values) < least:
            raise InputError(f"{labels[0]} is a single frame; give two or more")
        if masks:
            key = "mask"
            values = np.where(_hidden(masks, values.shape), np.float32(np.nan), values)
        key = "images"
        for label, frame in zip(labels, values, strict=True):
            if np.isnan(frame).all():
                raise InputError(f"{label} is hidden all over; a mask is black where frames show")
            if np.nanmin(frame) == np.nanmax(frame):
                raise InputError(f"{label} is blank; leave it out")
        key, count = "times", len(values)
        times = np.array(settings.times or np.arange(count) * (settings.interval or 1.0))
        if len(times) != count or (np.diff(times) <= 0).any():
            raise InputError(f"give {count} rising times, one for each frame")
    except InputError as error:
        raise CaseError(f"{key}: {error}") from None
    scaled = values if settings.scale == 1 else values * settings.scale
    return Frames(settings, scaled, times, files, masks)


def _hidden(files: list[Path], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    masks, labels = _read(_stamped(files), None, "grey")
    if masks.shape[1:] != shape[1:]:
        raise InputError(
            f"{labels[0]} has {_size(masks.shape)}, the frames {_size(shape)}; match them"
        )
    if len(masks) not in (1, shape[0]):
        raise InputError(
            f"there are {len(masks)} masks; give one, or one for each of {shape[0]} frames"
        )
    return masks > np.nanmax(masks, initial=0) / 2


def _stamped(files: list[Path]) -> tuple[tuple[Path, int, int], ...]:
    return tuple((file, file.stat().st_mtime_ns, file.stat().st_size) for file in files)


@lru_cache(maxsize=4)
def _read(
    files: tuple[tuple[Path, int, int], ...], variable: str | None, channel: str
) -> tuple[Picture, list[str]]:
    """Remembered, since each stage of a continuation is a case with the same images."""
    frames: list[Picture] = []
    labels: list[str] = []
    for path, *_ in files:
        pictures = read_pictures(path, variable, channel, alone=len(files) == 1)
        for index, picture in enumerate(pictures, start=1):
            labels.append(f"{path} (page {index})" if len(pictures) > 1 else str(path))
            if frames and picture.shape != frames[0].shape:
                raise InputError(
                    f"{labels[-1]} has {_size(picture.shape)}, but {labels[0]} has "
                    f"{_size(frames[0].shape)}; give frames of one size"
                )
            frames.append(picture)
            refuse_too_large((len(frames), *picture.shape))
    if not frames or not frames[0].size:
        raise InputError("there is no frame in these files; give some")
    return np.array(frames), labels


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[-1]} x {shape[-2]} pixels"
