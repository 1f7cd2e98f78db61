"""The motion between two frames by cross-correlation of windows, as in particle image velocimetry.

Each pass moves both frames half way along the estimate so far, and adds the shift at which their
windows match best. Windows halve as the passes go on. Displacements are in pixels, over (column or
row, row, column), and belong to the middle of each path.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from thermoflow.case.data.frames import filled
from thermoflow.core.arrays import Array
from thermoflow.elements.observations.correlation.agreement import path_ends
from thermoflow.readers.image_files import Picture

SMALLEST_WINDOW, USUAL_WINDOW = 16, 64
# A window is at least so many times as wide as the texture's grain.
GRAINS = 8
PASSES = 2
# The longest shift that a pass looks for, as a share of its window.
REACH = 0.35
# A peak counts if it is above chance, and so many times as high as any other.
PEAK_RATIO = 1.2
# Windows of noise alone seldom correlate by more than this times their grain over their side.
# That limit is kept within a range.
CHANCE, PEAK_LIMITS = 6, (0.15, 0.6)
# Two peaks are one unless the correlation between them falls to this share of the lower.
VALLEY = 0.8
# A window is blank below this share of the mean window's variance.
BLANK = 0.02
# The normalised median test: its limit, and the scatter in pixels that it always allows.
MEDIAN_LIMIT, SCATTER = 2.5, 0.2


def correlate(first: NDArray, second: NDArray) -> Array:
    """The displacement at every pixel. Where windows find none, it continues that around them."""
    patterns = [evened(detail_of(filled(frame)) * np.isfinite(frame)) for frame in (first, second)]
    moves, grain = np.zeros((2, *first.shape)), grain_of(patterns[0])
    for size in window_sizes(first.shape, grain):
        windows = WindowGrid(first.shape, size)
        for _ in range(PASSES if size <= USUAL_WINDOW else 1):
            carried = halfway(patterns, moves) if moves.any() else patterns
            shifts, is_clear = windows.shifts(carried[0], carried[1], grain)
            before = windows.at_centres(moves)
            spread = _spread if moves.any() else _continued
            is_valid = is_clear & ~_outliers(before + spread(shifts, is_clear))
            if is_valid.any():
                moves = windows.at_pixels(_smoothed(before + spread(shifts, is_valid)))
    return moves


def grain_of(pattern: Picture) -> float:
    """The length in pixels over which a pattern changes."""
    steps = sum(float(np.mean(np.diff(pattern, axis=axis) ** 2)) for axis in (0, 1))
    return math.sqrt(2 * float(np.mean(pattern**2)) / steps) if steps else 1.0


def window_sizes(shape: tuple[int, ...], grain: float) -> list[int]:
    """From a quarter of the frames' size, or the usual window if that is larger and has room.

    They end at the smallest that holds enough of a texture with that grain.
    """
    wanted = max(math.sqrt(math.prod(shape)) / 4, USUAL_WINDOW)
    widest = min(round(math.log2(wanted)), int(math.log2(min(shape))))
    narrowest = min(widest, round(math.log2(max(SMALLEST_WINDOW, GRAINS * grain))))
    return [2**power for power in range(widest, narrowest - 1, -1)]


def detail_of(brightness: NDArray) -> Picture:
    """A frame's fine texture, without its light and its finest noise."""
    single = brightness.astype(np.float32)
    return ndimage.gaussian_filter(single, 0.7) - ndimage.gaussian_filter(single, 4)


def evened(detail: Picture) -> Picture:
    """That texture at an even contrast, so that no glare leads the match."""
    variance = ndimage.uniform_filter(detail**2, SMALLEST_WINDOW + 1).clip(min=0)
    return detail / np.sqrt(variance + 0.1 * variance.mean() + np.finfo(np.float32).tiny)


def halfway(images: Sequence[NDArray], moves: Array) -> list[NDArray]:
    """The first image carried half way forward, and the second half way back. Outside is 0."""
    ends = zip(images, path_ends(moves), strict=True)
    return [ndimage.map_coordinates(image, points, order=1) for image, points in ends]


class WindowGrid:
    """Square windows that cover a frame from edge to edge, and overlap by half or more."""

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        self._shape, self._size = shape, size
        self._starts = [
            np.linspace(0, count - size, math.ceil(2 * (count - size) / size) + 1).astype(int)
            for count in shape
        ]
        taper = np.sqrt(np.hanning(size + 2)[1:-1], dtype=np.float32)
        self._taper = np.outer(taper, taper)

    def shifts(
        self, first: Picture, second: Picture, grain: float
    ) -> tuple[Array, NDArray[np.bool_]]:
        """The best shift of each window, and whether its peak stands clear of the others."""
        (a, a_variance), (b, b_variance) = self._cut(first), self._cut(second)
        planes = fft.irfft2(np.conj(fft.rfft2(a)) * fft.rfft2(b), self._taper.shape)
        reach = int(REACH * self._size)
        lags = np.arange(-reach - 1, reach + 2)
        variance = np.sqrt(a_variance * b_variance)
        planes = planes[:, lags[:, None], lags] / (variance[:, None, None] + 1e-20)
        places, highest, next_highest = _peaks(planes)
        is_clear = (highest > np.clip(CHANCE * grain / self._size, *PEAK_LIMITS)) & (
            highest > PEAK_RATIO * next_highest
        )
        is_clear &= variance > BLANK * variance.mean()
        grid = [len(starts) for starts in self._starts]
        return (places + lags[0]).reshape(2, *grid), is_clear.reshape(grid)

    def at_centres(self, moves: Array) -> Array:
        rows, columns = (starts + self._size // 2 for starts in self._starts)
        return moves[:, rows[:, None], columns]

    def at_pixels(self, vectors: Array) -> Array:
        """By straight lines between the windows' centres, and constant beyond the outermost."""
        bases = []
        for count, starts in zip(self._shape, self._starts, strict=True):
            centres = starts + (self._size - 1) / 2
            bases.append([np.interp(np.arange(count), centres, one) for one in np.eye(len(starts))])
        return np.transpose(bases[0]) @ vectors @ np.array(bases[1])

    def _cut(self, image: Picture) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The tapered windows over (window, row, column), and the sum of each one's squares."""
        views = sliding_window_view(image, self._taper.shape)
        windows = views[np.ix_(*self._starts)].reshape(-1, *self._taper.shape)
        windows = (windows - windows.mean(axis=(1, 2), keepdims=True)) * self._taper
        return windows, np.einsum("wij,wij->w", windows, windows)


def _peaks(planes: NDArray[np.float32]) -> tuple[Array, Array, Array]:
    """Each plane's highest peak as (column, row), its height, and the height of the next one."""
    inner = planes[:, 1:-1, 1:-1]
    across = np.maximum(np.maximum(planes[:, :, :-2], planes[:, :, 2:]), planes[:, :, 1:-1])
    is_peak = inner >= np.maximum(np.maximum(across[:, :-2], across[:, 2:]), across[:, 1:-1])
    heights = np.where(is_peak, inner, 0).reshape(len(planes), -1)
    window, best = np.arange(len(planes)), heights.argmax(axis=1)
    highest = heights[window, best]
    row, column = (index + 1 for index in np.unravel_index(best, inner.shape[1:]))
    # Noise puts several small peaks on a broad one. A rival has a valley before it.
    rows, columns = ((np.arange(1, planes.shape[1] - 1) + at[:, None]) // 2 for at in (row, column))
    midway = planes[window[:, None, None], rows[:, :, None], columns[:, None]]
    rivals = np.where(midway.reshape(heights.shape) < VALLEY * heights, heights, 0)

    def vertex(down: int, right: int) -> Array:
        """That of the parabola through the peak and its neighbours along one axis."""
        before = planes[window, row - down, column - right]
        after = planes[window, row + down, column + right]
        return (after - before) / (2 * (2 * highest - before - after)).clip(min=1e-6)

    return np.array([column + vertex(0, 1), row + vertex(1, 0)]), highest, rivals.max(axis=1)


def _outliers(vectors: Array) -> NDArray[np.bool_]:
    """Those that are further from their neighbours' median than the neighbours' scatter allows."""
    padded = np.pad(vectors, ((0, 0), (1, 1), (1, 1)), mode="reflect")
    blocks = sliding_window_view(padded, (3, 3), axis=(1, 2)).reshape(*vectors.shape, 9)
    neighbours = np.delete(blocks, 4, axis=-1)
    median = np.median(neighbours, axis=-1)
    scatter = np.median(np.hypot(*(neighbours - median[..., None])), axis=-1)
    return np.hypot(*(vectors - median)) > MEDIAN_LIMIT * (scatter + SCATTER)


def _continued(vectors: Array, is_known: NDArray[np.bool_]) -> Array:
    """The known vectors, and between them a smooth blend of the nearest."""
    if is_known.all() or not is_known.any():
        return vectors
    whole = np.array([filled(component) for component in np.where(is_known, vectors, np.nan)])
    for _ in range(4):
        whole = np.where(is_known, vectors, ndimage.uniform_filter(whole, (1, 3, 3)))
    return whole


def _spread(shifts: Array, is_known: NDArray[np.bool_]) -> Array:
    """The known shifts. Others follow their known neighbours, and are 0 if those are few."""
    share = ndimage.uniform_filter(is_known * 1.0, 3)
    nearby = ndimage.uniform_filter(shifts * is_known, (1, 3, 3)) / share.clip(min=0.5)
    return np.where(is_known, shifts, nearby)


def _smoothed(vectors: Array) -> Array:
    """Without this, passes would amplify the waves that are as short as a window."""
    return ndimage.gaussian_filter(vectors, (0, 0.7, 0.7), mode="nearest")
