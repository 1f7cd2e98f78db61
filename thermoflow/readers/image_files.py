"""The pictures in one file, whose kind is told from its contents. Row 0 is the top."""

import itertools
import logging
import math
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterator, Mapping, Set
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.errors import InputError, suggest
from thermoflow.readers.zipped_array import ZippedArray

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".gif", ".pgm")
ARRAY_SUFFIXES = (".npy", ".npz", ".nc")
MAX_PIXELS = 500_000_000
Picture = NDArray[np.float32]
Page = Callable[[], NDArray]
"""Decodes one picture of a file that is still open: over (row, column), and perhaps channel."""
Colour = str | int
"""Which to read: a colour, or the number of a channel from 1."""
_CHANNELS: dict[Colour, tuple[float, ...]] = {
    "grey": (0.2126, 0.7152, 0.0722),
    **dict.fromkeys(("red", 1), (1, 0, 0)),
    **dict.fromkeys(("green", 2), (0, 1, 0)),
    **dict.fromkeys(("blue", 3), (0, 0, 1)),
}
_ORIENTATION = 274  # The same tag in TIFF and in Exif.


def read_pictures(
    path: Path, variable: str | None, channel: Colour, alone: bool, wanted: Set[int] | None = None
) -> Iterator[Picture]:
    """The brightness of each picture in a file, or of those with the `wanted` numbers, in turn.

    Unsigned integers of 8 and 16 bits run from 0 to 1. What is transparent or missing is NaN.

    A file that is `alone` is expected to hold several.
    """
    with closing(_pages(path, variable, channel, alone)) as pages:
        for number in range(max(wanted) + 1) if wanted else itertools.count():
            with _decoding(path):
                if (page := next(pages, None)) is None:
                    return
                if wanted and number not in wanted:
                    continue
                picture = _brightness(page(), channel)
            yield picture


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    """Silence a decoder's warnings, and explain its errors."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Exception:  # Each decoder has errors of its own for a damaged file.
        raise InputError(
            f"{path}: it is damaged, or no image; save it as PNG, TIFF, JPEG, BMP, NumPy or netCDF"
        ) from None


def refuse_too_large(shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_PIXELS:
        raise InputError(f"that makes more than {MAX_PIXELS:,} values; use fewer or smaller frames")


def _pages(
    path: Path, variable: str | None, channel: Colour, alone: bool
) -> Generator[Page, None, None]:
    """Decoders are imported as they are needed."""
    with path.open("rb") as file:
        start = file.read(32)
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        yield from _tiff(path, channel, alone)
    elif start.startswith(b"\x93NUMPY"):
        yield from _stack(np.load(path, mmap_mode="r"))
    elif start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive, ExitStack() as members:
            arrays = {
                name.removesuffix(".npy"): ZippedArray(members.enter_context(archive.open(name)))
                for name in archive.namelist()
            }
            yield from _stack(_chosen(arrays, variable))
    elif start.startswith((b"CDF", b"\x89HDF")):
        import netCDF4

        with netCDF4.Dataset(path) as dataset:
            yield from _stack(_chosen(dataset.variables, variable))
    else:
        yield from _common(path, deep=start.startswith(b"\x89PNG") and start[24] == 16)


def _common(path: Path, deep: bool) -> Iterator[Page]:
    from PIL import Image

    def decode(number: int) -> NDArray:
        image.seek(number)
        plain = image.mode in ("L", "I", "F") or image.mode.startswith("I;16")
        return _upright(np.asarray(image if plain else image.convert("RGBA")), orientation)

    with Image.open(path) as image:
        orientation = image.getexif().get(_ORIENTATION, 1)
        if deep:  # Pillow would cut 16-bit colour down to 8.
            import imagecodecs

            yield lambda: _upright(imagecodecs.png_decode(path.read_bytes()), orientation)
            return
        # The further pictures in a camera's JPEG are previews.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        refuse_too_large((count, *image.size))
        for number in range(count):
            yield partial(decode, number)


def _tiff(path: Path, channel: Colour, alone: bool) -> Iterator[Page]:
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(path) as file:
        for series in file.series:
            if series.keyframe.is_reduced or series.keyframe.is_mask:
                continue
            refuse_too_large(series.shape)
            axes = series.axes
            if alone and file.is_shaped and axes == "SYX" and len(file.series) == 1:
                axes = "IYX"  # Unless it is told, tifffile saves three or four frames as colours.
            pages = _tiff_series(series, axes)
            counts = dict(zip(axes, series.shape, strict=True))
            if counts.get("T", 1) > 1 and counts.get("Z", 1) > 1:
                raise InputError(
                    f"it has {counts['Z']} slices at each of {counts['T']} times; save one slice"
                )
            # Unless they are told, writers call any one axis of a stack its channels.
            is_film = alone and set(axes) <= set("CYXS") and not isinstance(channel, int)
            if counts.get("C", 1) > 1 and not is_film:
                pages = _of_channel(pages, counts, channel)
            yield from pages


def _of_channel(pages: Iterator[Page], counts: dict[str, int], channel: Colour) -> Iterator[Page]:
    """Those of one channel. `counts` has the length of each axis by its letter, slowest first."""
    total = counts["C"]
    if not isinstance(channel, int) or channel > total:
        raise InputError(
            f"it has {total} channels; choose one from 1 to {total} with `channel`, "
            "or with --channel for `track`"
        )
    later = list(counts)[list(counts).index("C") + 1 :]
    if "Y" not in later:  # The channels of a pixel lie side by side, like colours.
        raise InputError("its channels come after its rows; save each as a file of its own")
    stride = math.prod(counts[axis] for axis in later if axis not in "YXS")
    return (page for number, page in enumerate(pages) if number // stride % total == channel - 1)


def _tiff_series(series: Any, axes: str) -> Iterator[Page]:
    """Its pictures are mapped from the file, or else decoded singly if each has a page."""
    import tifffile

    first = series.keyframe
    leading = [count for count, axis in zip(series.shape, axes, strict=True) if axis != "S"][:-2]
    is_mapped = series.dataoffset is not None and first.is_memmappable
    is_paged = len(series) == math.prod(leading) > 1 and axes.endswith(first.axes)

    def colours_last(values: NDArray, axes: str) -> NDArray:
        return np.moveaxis(values, axes.index("S"), -1) if "S" in axes else values[..., None]

    @cache
    def whole() -> NDArray:
        return colours_last(series.asarray(out="memmap" if is_mapped else None), axes)

    def decode(number: int) -> NDArray:
        if is_paged and not is_mapped:
            values = colours_last(series.asarray(key=number), first.axes)
        else:
            values = np.asarray(whole()[np.unravel_index(number, leading) if leading else ...])
        if first.photometric == tifffile.PHOTOMETRIC.PALETTE:
            # Writers differ in how they widen 8-bit colours to a palette's 16.
            values = (first.colormap.T >> 8).astype(np.uint8)[values[..., 0]]
        elif first.photometric == tifffile.PHOTOMETRIC.MINISWHITE and values.dtype.kind in "ub":
            values = ~values
        return _upright(values, first.tags.valueof(_ORIENTATION, 1))

    return (partial(decode, number) for number in range(math.prod(leading)))


def _chosen(arrays: Mapping[str, Any], variable: str | None) -> Any:
    names = [name for name, array in arrays.items() if array.ndim >= 2 and min(array.shape[:2]) > 0]
    deepest = [name for name in names if arrays[name].ndim == max(arrays[n].ndim for n in names)]
    if variable is None and len(deepest) == 1:
        return arrays[deepest[0]]
    if variable not in names:
        raise InputError(f"say which `variable` holds the frames; {suggest(variable or '', names)}")
    return arrays[variable]


def _stack(source: Any) -> Iterator[Page]:
    """The pictures in an array.

    A last axis of up to four is one of channels, and any before the rows count frames.
    """
    refuse_too_large(source.shape)
    kept = 3 if source.ndim > 2 and source.shape[-1] <= 4 else 2
    for index in np.ndindex(source.shape[:-kept]):
        yield partial(_layer, source, index)


def _layer(source: Any, index: tuple[int, ...]) -> NDArray:
    values = source[*index, ...]
    if values.ndim < 2 or values.dtype.kind not in "buif":
        raise InputError("expected an array of numbers over (frame, row, column)")
    if np.ma.is_masked(values):
        # netCDF takes the largest number of a type for a gap, but to a camera it is white.
        declared = {"_FillValue", "missing_value"} & set(source.ncattrs())
        if declared or values.dtype.kind != "u":
            values = np.where(values.mask, np.nan, _scaled(values.data))
    return np.asarray(values)


def _upright(values: NDArray, orientation: int) -> NDArray:
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    down, across = (-1 if orientation in flipped else 1 for flipped in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return values[::down, ::across]


def _scaled(values: NDArray) -> NDArray:
    whole = values.dtype.kind == "u" and values.dtype.itemsize <= 2
    return values.astype(np.float32) / (np.iinfo(values.dtype).max if whole else 1)


def _brightness(values: NDArray, channel: Colour) -> Picture:
    layers = _scaled(np.atleast_3d(values))
    count, grey = layers.shape[2], layers[..., 0]
    if count >= 3 and (layers[..., 1:3] != layers[..., :1]).any():
        if channel not in _CHANNELS:
            raise InputError(f"it is in colour, and has no channel {channel}; choose 1, 2 or 3")
        grey = layers[..., :3] @ np.array(_CHANNELS[channel], dtype=np.float32)
    # Some programs write an alpha channel that is zero throughout, and mean nothing by it.
    clear = count in (2, 4) and layers[..., -1].any() and layers[..., -1] == 0
    return np.where(np.isfinite(grey) & np.logical_not(clear), grey, np.float32(np.nan))
