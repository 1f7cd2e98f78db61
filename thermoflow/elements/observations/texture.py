"""Frames as smooth functions of position, with their noise filtered out."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI
from scipy import fft, ndimage

from thermoflow.case.data.frames import Frames, filled
from thermoflow.core.arrays import Array
from thermoflow.core.parallel import from_root, on_any
from thermoflow.core.windows import PixelWindow, windows_of
from thermoflow.elements.observations.spline import spline_derivatives
from thermoflow.readers.image_files import Picture

# In radians a pixel. Cubic splines shift shorter waves by the wrong amount.
SHORTEST_WAVE = 2.2
SPECTRUM_BINS = 64
SPECTRUM_FRAMES = 4
PADDING = 4
# A pixel's weight rises from 0 to 1 as so much of its surroundings shows.
TRUSTED_SHARES = (0.84, 0.97)
# In pixels around a rank's own, beside the blur: how much of a frame it keeps at first.
FIRST_MARGIN = 8


class Spectrum:
    """Wiener's filter for the noise that some frames show, on rings of equal wave number.

    It is small, and the same on every rank. Making one is collective.
    """

    def __init__(self, frames: Frames, comm: MPI.Comm) -> None:
        self.frames = frames
        self._shares = from_root(comm, self._wiener)

    def filter(self, blur: float) -> Array:
        """That filter times a Gaussian blur, for a whole frame's cosine transform."""
        waves = self._waves()
        rings = waves / (waves.max() / SPECTRUM_BINS) - 0.5
        shares = np.interp(rings, np.arange(len(self._shares)), self._shares)
        squares = shares / (1 + (waves / SHORTEST_WAVE) ** 12)
        return np.sqrt(squares) * np.exp(-((blur * waves) ** 2) / 2)

    def _waves(self) -> Array:
        rows, columns = (np.pi * np.arange(count) / count for count in self.frames.shape[1:])
        return np.hypot(rows[:, None], columns)

    def _wiener(self) -> Array:
        """The mean of two frames has half the noise of one. The shortest waves are all noise."""
        waves, last = self._waves(), self.frames.shape[0] - 1
        chosen = np.unique(np.linspace(0, last, SPECTRUM_FRAMES, dtype=int)).tolist()
        power = np.zeros(waves.shape)
        for frame in self.frames.read(chosen):
            power += fft.dctn(filled(frame), norm="ortho") ** 2
        power /= len(chosen)
        power[0, 0] = 0
        noise = min(power[waves >= 0.7 * waves.max()].mean(), 0.2 * power.mean())
        bins = (waves / (waves.max() / SPECTRUM_BINS)).astype(int).ravel()
        rings = np.array([np.bincount(bins, power.ravel()), np.bincount(bins)])
        sums, counts = ndimage.gaussian_filter1d(rings, 1)
        excess = (sums / counts.clip(min=1e-9) - noise).clip(min=0)
        signal = np.maximum.accumulate(excess[::-1])[::-1]  # No longer wave is damped more.
        return signal / (signal + noise / 2 + 1e-300)


def spline_of(frame: Picture, gains: Array, blur: float) -> tuple[Array, Array]:
    """The coefficients of a filtered frame's cubic spline, and how well each pixel is known."""
    brightness = fft.idctn(gains * fft.dctn(filled(frame)))
    smooth = ndimage.spline_filter(brightness - brightness.mean(), mode="reflect")
    # Near an edge or a mask, the filter draws on what was filled in.
    shows = np.isfinite(frame)
    share = ndimage.gaussian_filter(shows * 1.0, np.hypot(blur, 1.5), mode="constant")
    return smooth, shows * np.interp(share / share.max(), TRUSTED_SHARES, (0, 1))


class Textures:
    """The source of frames under one filter, each in a window around this rank's `pixels`.

    A window is a part of the frame's spline: over (column, row), with `PADDING` on every side.
    """

    def __init__(self, spectrum: Spectrum, blur: float, pixels: Array, comm: MPI.Comm) -> None:
        self._spectrum, self._blur, self._pixels, self.comm = spectrum, blur, pixels, comm
        self.shape = [count + 2 * PADDING for count in spectrum.frames.shape[:0:-1]]
        self.home = self.window(margin=0)

    def of_frames(self, indices: Sequence[int]) -> list["Texture"]:
        """Collective."""
        window = self.window(FIRST_MARGIN + self._blur)
        found = zip(indices, self.coefficients(indices, window), strict=True)
        return [Texture(self, index, window, coefficients) for index, coefficients in found]

    def window(self, margin: float) -> PixelWindow:
        return PixelWindow.around(self._pixels + PADDING, self.shape, margin)

    def coefficients(self, indices: Sequence[int], window: PixelWindow) -> Iterator[Array]:
        """Those of the splines of brightness and weight, in a window. Collective."""
        return windows_of(self.comm, window, indices, self._whole_splines)

    def _whole_splines(self, indices: Sequence[int]) -> Iterator[Array]:
        if not indices:
            return
        gains = self._spectrum.filter(self._blur)
        for frame in self._spectrum.frames.read(indices):
            smooth, known = spline_of(frame, gains, self._blur)
            layers = np.pad(smooth, PADDING, mode="symmetric").T, np.pad(known, PADDING).T
            yield np.stack(layers, axis=-1)


class Texture:
    """A frame's brightness, and a weight that falls smoothly to 0 where the frame is not known.

    It holds only a `window` of the frame. `cover` must see any place beyond the rank's own pixels.
    """

    def __init__(
        self, source: Textures, index: int, window: PixelWindow, coefficients: Array
    ) -> None:
        self._source, self._index = source, index
        self._hold(window, coefficients)

    def __call__(self, pixels: Array, order: int = 0) -> Array:
        """Brightness and weight, or their derivatives: over (either, point, an axis an order)."""
        return np.array([self._derivatives(layer, pixels, order) for layer in self._layers])

    def brightness(self, pixels: Array, order: int = 0) -> Array:
        """The first of those alone."""
        return self._derivatives(self._layers[0], pixels, order)

    def cover(self, pixels: Array) -> None:
        """Widen the windows, with room to spare, if any rank's places leave its own. Collective."""
        source, window = self._source, self.window
        is_whole = list(window.shape) == source.shape
        needed = window if is_whole else PixelWindow.around(pixels + PADDING, source.shape)
        if on_any(source.comm, needed.overhang(window)):
            margin = max(2 * needed.overhang(source.home), window.overhang(source.home))
            window = source.window(margin)
            (coefficients,) = source.coefficients([self._index], window)
            self._hold(window, coefficients)

    def _hold(self, window: PixelWindow, coefficients: Array) -> None:
        self.window = window
        self._layers = np.moveaxis(coefficients, -1, 0).copy()

    def _derivatives(self, layer: Array, pixels: Array, order: int) -> Array:
        offsets = np.subtract(PADDING, self.window.start)[:, None]
        places = np.add(pixels.T, offsets, order="C")
        parts = spline_derivatives(layer, places, order).T
        return parts[:, (0, [0, 1], [[0, 1], [1, 2]])[order]]
