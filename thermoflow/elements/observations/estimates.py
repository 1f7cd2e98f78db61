"""The first estimate of each pair's motion, which is found from its frames alone.

The pairs are dealt among the ranks. Each rank then gets the part that lies under its own cells.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from thermoflow.case.sections.tracking import Tracking
from thermoflow.core.arrays import Array
from thermoflow.core.windows import PixelWindow, windows_of
from thermoflow.elements.observations.correlation.refinement import FitSettings, StreamFit
from thermoflow.elements.observations.correlation.rewinding import rewound
from thermoflow.elements.observations.correlation.search import correlate
from thermoflow.elements.observations.lattice import PixelLattice
from thermoflow.elements.observations.texture import spline_of
from thermoflow.geometry.domain import Domain

# The spline's cells are the mesh's, but no smaller in pixels, and no more along a side.
SMALLEST_CELL, MOST_CELLS = 4, 128


@dataclass(frozen=True)
class FirstEstimate:
    """One pair's, at this rank's pixels. Displacements are in pixels, and over (point, axis)."""

    moves: Array
    seen: Array
    """How well both frames are known at the ends of each path."""
    weights: Array
    """That, lowered where the frames disagree."""
    contrast: Array
    """The square of the brightness's slope."""
    start: Array
    """At this rank's nodes: the displacement that the velocity at the first frame would give."""


class Estimator:
    """The source of the estimates for a lattice of pixels, and for a control's `nodes`."""

    def __init__(
        self, lattice: PixelLattice, domain: Domain, nodes: Array, settings: Tracking
    ) -> None:
        self._lattice, self._frames = lattice, lattice.spectrum.frames
        self._nodes = lattice.placement.to_pixels(nodes)
        shape, corners = self._frames.shape[1:], lattice.placement.to_pixels(domain.bounds)
        cell = math.sqrt(np.ptp(corners, axis=0).prod() / domain.cell_count)
        cell = max(cell, SMALLEST_CELL, math.sqrt(math.prod(shape)) / MOST_CELLS)
        self._settings = FitSettings(
            cell=cell,
            margin=round(float(np.clip(-0.5 - corners.min(), 1, 2 * cell))),
            bandwidth=lattice.bandwidth,
            lighting_degree=lattice.lighting.degree,
            smoothing=settings.smoothing,
            smoothness=settings.smoothness,
            is_robust=settings.mismatch == "robust",
        )

    def of_pairs(self) -> list[FirstEstimate]:
        """Collective."""
        margin = self._settings.margin
        pixels, nodes = (at[:, ::-1] + margin for at in (self._lattice.pixels, self._nodes))
        shape = [count + 2 * margin for count in self._frames.shape[1:]]
        window = PixelWindow.around(np.concatenate([pixels, nodes]), shape)
        rows, columns = (pixels - window.start).astype(int).T
        estimates = []
        for layers in windows_of(self._lattice.comm, window, self._frames.pairs, self._images):
            start = [
                ndimage.map_coordinates(layer, (nodes - window.start).T, order=1, mode="nearest")
                for layer in np.moveaxis(layers[..., :2], -1, 0)
            ]
            moves = layers[rows, columns, 2:4]
            seen, weights, contrast = layers[rows, columns, 4:].T
            estimates.append(FirstEstimate(moves, seen, weights, contrast, np.transpose(start)))
        return estimates

    def _images(self, firsts: Sequence[int]) -> Iterator[Array]:
        """For the pairs that begin with some frames: start, moves, seen, weights and contrast."""
        if not firsts:
            return
        blur, margin = self._frames.settings.blur, self._settings.margin
        gains = self._lattice.spectrum.filter(blur)
        for first in firsts:
            pair = list(self._frames.read([first, first + 1]))
            splines, known = zip(*(spline_of(frame, gains, blur) for frame in pair), strict=True)
            searched = correlate(*np.where(np.isnan(pair), np.nan, splines))
            refinement = StreamFit(splines, known, searched, self._settings)
            moves = refinement.run()
            maps = (refinement.seen, refinement.weights, refinement.contrast)
            yield np.dstack([*rewound(moves), *moves, *(np.pad(image, margin) for image in maps)])
