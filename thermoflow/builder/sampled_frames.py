"""Images as data: their values at a rank's nodes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from thermoflow.builder.film import coordinates
from thermoflow.case.data.frames import Frames, filled
from thermoflow.core.arrays import Array
from thermoflow.core.windows import PixelWindow, windows_of
from thermoflow.geometry.domain import Domain
from thermoflow.grids.mesh.grid import Grid

# In pixels around a frame. Its slope is continued over the first, so that the outer half pixel is
# not flattened. Its value is held over the second, in which the spline's own ends die away.
SLOPED_MARGIN, LEVEL_MARGIN = 8, 12


class SampledFrames:
    """The frames at some nodes, by cubic splines between pixels, or how `visible` they are there.

    Making one and calling it are collective.
    """

    def __init__(self, frames: Frames, domain: Domain | Grid, visible: bool, nodes: Any) -> None:
        self._frames, self._comm, self._visible = frames, domain.comm, visible
        shape = np.array(frames.shape[1:])
        pixels = frames.placement(domain.bounds).to_pixels(coordinates(domain, nodes))[:, ::-1]
        self._inside = ((pixels > -0.501) & (pixels < shape - 0.499)).all(axis=1)
        margin = 0 if visible else SLOPED_MARGIN + LEVEL_MARGIN
        pixels = pixels.clip(-0.5, shape - 0.5) + margin
        self._window = PixelWindow.around(pixels, (shape + 2 * margin).tolist())
        self._pixels = (pixels - self._window.start).T
        self._sampled: dict[int, Array] = {}

    def __call__(self, index: int) -> Array:
        if index not in self._sampled:
            # Reading ever further ahead keeps all ranks busy, and opens a long film only seldom.
            ahead = range(index, self._frames.shape[0])[: len(self._sampled) + 1]
            indices = [k for k in ahead if k not in self._sampled]
            windows = windows_of(self._comm, self._window, indices, self._images)
            self._sampled |= zip(indices, map(self._at_nodes, windows), strict=True)
        return self._sampled[index]

    def _images(self, indices: Sequence[int]) -> Iterator[Array]:
        """For each frame, where it shows or else the coefficients of its spline."""
        for frame in self._frames.read(indices):
            if self._visible:
                yield np.isfinite(frame).astype(float)[..., None]
                continue
            padded = np.pad(filled(frame), SLOPED_MARGIN, mode="reflect", reflect_type="odd")
            blurred = ndimage.gaussian_filter(padded, self._frames.settings.blur)
            level = np.pad(blurred, LEVEL_MARGIN, mode="edge")
            yield ndimage.spline_filter(level, mode="nearest")[..., None]

    def _at_nodes(self, window: Array) -> Array:
        order = 1 if self._visible else 3
        values = ndimage.map_coordinates(
            window[..., 0], self._pixels, order=order, mode="nearest", prefilter=False
        )
        return self._inside * values if self._visible else values
