"""The pixels at which frames are compared, and the flow's velocity at them."""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.case.data.frames import Frames
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.exchange import Stretches
from thermoflow.core.parallel import from_root
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.observations.balance import DOUBT
from thermoflow.elements.observations.lighting import Lighting
from thermoflow.elements.observations.texture import Spectrum, Textures
from thermoflow.geometry.points import ScatteredPoints
from thermoflow.internals.backend import backend
from thermoflow.linalg.csr import from_rows
from thermoflow.linalg.vectors import Channel

# Blurred frames show little near edges and masks, where a flow could otherwise run out of sight.
BLURRED_DOUBT = 0.05
# The lighting's degree is lowered until it can pass for no more than this share of a motion.
MOST_MIMICKED = 0.15
FEWEST_PIXELS = 16


class PixelLattice:
    """This rank's share of the pixels at which frames are compared: fewer, if they are blurred."""

    def __init__(self, discretisation: Discretisation, frames: Frames, lighting: int) -> None:
        self.comm, self.velocity = discretisation.domain.comm, discretisation.fields["velocity"]
        blur, self.placement = frames.settings.blur, frames.placement(discretisation.domain.bounds)
        self.doubt, stride = BLURRED_DOUBT if blur > 1 else DOUBT, max(1, int(blur))
        rows, columns = (len(range(0, count, stride)) for count in frames.shape[1:])

        def pixels_at(numbers: np.ndarray) -> Array:
            return float(stride) * np.stack([numbers % columns, numbers // columns], axis=-1)

        share = Stretches.even(self.comm, rows * columns).stretch
        asked = self.placement.to_points(pixels_at(np.arange(share.start, share.stop)))
        points = ScatteredPoints(discretisation.domain, asked)
        self.count: int = self.comm.allreduce(len(points.own))
        if self.count < FEWEST_PIXELS:
            raise CaseError(
                "tracking.frames: too few of their pixels lie in the mesh; "
                "check `pixel_size` and `origin`, or lower `blur`"
            )
        self.pixels, space = pixels_at(points.own), self.velocity.space
        self.spectrum = spectrum = Spectrum(frames, self.comm)
        self.bandwidth = from_root(self.comm, lambda: float(np.mean(spectrum.filter(blur) ** 2)))
        """The share of white noise that the frames' filter lets through."""
        blurred = Textures(spectrum, blur, self.pixels, self.comm)
        self.textures = blurred.of_frames(range(frames.shape[0]))
        # Judged without the blur, under which any texture looks like a change in lighting.
        sharp = Textures(spectrum, 0, self.pixels, self.comm)
        first = sharp.of_frames([0])[0] if blur else self.textures[0]
        (brightness, weights), (slopes, _) = first(self.pixels), first(self.pixels, 1)
        for degree in range(lighting, -1, -1):
            self.lighting = Lighting((rows, columns), points.own, degree, self.comm.allreduce)
            if self.lighting.mimicked(weights, brightness, slopes) <= MOST_MIMICKED:
                break
        nodes, self._basis = points.stencils(space)
        numbering, _ = backend().numbering(space)
        unknowns = numbering.indices.reshape(-1, 2)[nodes].swapaxes(1, 2)
        by_cell = np.argsort(points.cells, kind="stable")
        _, starts = np.unique(points.cells[by_cell], return_index=True)
        self._cells = [(own, unknowns[own[0]].flatten()) for own in np.split(by_cell, starts)[1:]]
        """For each cell that has pixels, those and the numbers of its unknowns, axis by axis."""
        self._sampling = self._sampling_matrix(unknowns)
        self._channel = Channel(self._sampling)

    def sample(self, velocity: Array) -> Array:
        return self._channel.multiply(self._sampling, velocity).reshape(-1, 2)

    def gather(self, vectors: Array) -> Array:
        """The transpose of `sample`."""
        return self._channel.multiply(self._sampling, vectors.ravel(), transpose=True)

    def add_squares(self, matrix: PETSc.Mat, slopes: Array, springs: Array) -> None:
        """Add the quadratic form whose value is the sum of (slope . u)^2 + springs . u^2.

        Both are over (pixel, axis). Collective.
        """
        for pixels, unknowns in self._cells:
            basis = self._basis[pixels]
            jacobian = (slopes[pixels, :, None] * basis[:, None]).reshape(len(pixels), -1)
            block, size = jacobian.T @ jacobian, basis.shape[1]
            for axis, own in enumerate((slice(size), slice(size, None))):
                block[own, own] += (springs[pixels, axis] * basis.T) @ basis
            matrix.setValues(unknowns, unknowns, block, addv=True)
        matrix.assemble()

    def _sampling_matrix(self, unknowns: NDArray[np.integer]) -> PETSc.Mat:
        count, size = self._basis.shape
        values, starts = self._basis.repeat(2, axis=0).ravel(), size * np.arange(2 * count + 1)
        shape = (2 * count, self.velocity.space.dim())
        rows = sparse.csr_array((values, unknowns.flatten(), starts), shape=shape)
        return from_rows(rows, self.comm, self.velocity.array.size)
