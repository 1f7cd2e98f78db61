"""The mismatch of two frames as a term of the objective, in the flow's velocity between them."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from thermoflow.case.data.frames import Frames
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, SolveError
from thermoflow.core.exchange import Stretches
from thermoflow.core.parallel import from_root
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.observations.lighting import Lighting
from thermoflow.elements.observations.mismatch import Mismatch
from thermoflow.elements.observations.texture import Spectrum, Textures
from thermoflow.geometry.points import ScatteredPoints
from thermoflow.internals.backend import backend
from thermoflow.linalg.csr import from_rows
from thermoflow.linalg.vectors import Channel, wrap

# Less counts as no mismatch, so that its root has derivatives.
LEAST_MISMATCH = 1e-5
# This share of a displacement counts as an error too. It holds at rest what the frames cannot show,
# such as a motion along stripes.
DOUBT = 3e-3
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
        spectrum = Spectrum(frames, self.comm)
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
        both = sparse.kron(points.matrix(space), sparse.eye_array(2), format="csr")
        numbering, _ = backend().numbering(space)
        self._sampling = self._matrix(both.indptr, numbering.indices[both.indices], both.data)
        self._channel = Channel(self._sampling)

    @cached_property
    def squares(self) -> PETSc.Mat:
        """The quadratic form of the velocity whose value is the sum of |u / pixel size|^2."""
        scaled = self._sampling.copy()
        scaled.diagonalScale(L=wrap(np.tile(1 / self.placement.step, len(self.pixels)), self.comm))
        return scaled.transposeMatMult(scaled)

    def sample(self, velocity: Array) -> Array:
        return self._channel.multiply(self._sampling, velocity).reshape(-1, 2)

    def gather(self, vectors: Array) -> Array:
        """The transpose of `sample`."""
        return self._channel.multiply(self._sampling, vectors.ravel(), transpose=True)

    def normal_matrix(self, slopes: Array) -> PETSc.Mat:
        """J^T J, where J takes the product of the velocity at each pixel with a vector there."""
        starts, columns, values = self._sampling.getValuesCSR()
        jacobian = self._matrix(starts[::2], columns, values * np.repeat(slopes, np.diff(starts)))
        normal = jacobian.transposeMatMult(jacobian)
        jacobian.destroy()
        return normal

    def _matrix(self, starts: np.ndarray, columns: np.ndarray, values: Array) -> PETSc.Mat:
        shape = (len(starts) - 1, self.velocity.space.dim())
        rows = sparse.csr_array((values, columns, starts.copy()), shape=shape).sorted_indices()
        return from_rows(rows, self.comm, self.velocity.array.size)


class Pair:
    """The objective's term b m^power, for the mismatch m of the frames `index` and `index + 1`."""

    def __init__(self, lattice: PixelLattice, index: int, interval: float, power: float) -> None:
        self._lattice, self._index, self._power = lattice, index, power
        self._to_pixels = interval / lattice.placement.step
        self._textures = lattice.textures[index], lattice.textures[index + 1]
        first, second = (texture(lattice.pixels)[1] for texture in self._textures)
        squares = (
            sum((texture(lattice.pixels, 1)[0] ** 2).sum(axis=1) for texture in self._textures) / 2
        )
        contrast, seen = lattice.comm.allreduce(
            np.array([first * second @ squares, first @ second])
        )
        if seen < 1 or not contrast > 0:
            raise CaseError(
                f"tracking.frames: too little shows in both frame {index + 1} and frame "
                f"{index + 2}; shrink the mask"
            )
        self._unit = lattice.bandwidth * contrast / seen
        self._doubt, self._interval = lattice.doubt**2 * contrast / seen / lattice.count, interval
        self._linearised: tuple[Array, float]

    def value(self) -> float:
        return self._cost(self._measure()[1], 0)

    def add_gradient(self, weight: float) -> None:
        lattice, (mismatch, total, moves) = self._lattice, self._measure()
        weight *= self._cost(total, 1)
        gradient = mismatch.gradient + 2 * self._doubt * moves
        lattice.velocity.adjoint[:] += weight * lattice.gather(gradient * self._to_pixels)
        roots = np.sqrt(2 * weight * mismatch.weights / mismatch.seen)
        self._linearised = roots[:, None] * mismatch.slope * self._to_pixels, weight

    def add_curvature(self, weight: float) -> None:
        lattice, (mismatch, total, moves) = self._lattice, self._measure()
        change = lattice.sample(lattice.velocity.tangent.array) * self._to_pixels
        gradient = mismatch.gradient + 2 * self._doubt * moves
        slope = lattice.comm.allreduce(float(np.vdot(gradient, change)))
        product = self._cost(total, 1) * (
            mismatch.gradient_change(change) + 2 * self._doubt * change
        )
        product += self._cost(total, 2) * slope * gradient
        lattice.velocity.second_adjoint[:] += weight * lattice.gather(product * self._to_pixels)

    def normal_matrix(self) -> PETSc.Mat:
        """The Gauss-Newton Hessian in the velocity, where the gradient was last taken."""
        slopes, weight = self._linearised
        matrix = self._lattice.normal_matrix(slopes)
        factor = 2 * weight * self._doubt * self._interval**2
        matrix.axpy(factor, self._lattice.squares, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return matrix

    def _cost(self, mismatch: float, order: int) -> float:
        """The term as a function of the mean squared residual, or a derivative of that."""
        power, level = self._power, mismatch / self._unit + LEAST_MISMATCH
        factor = self._lattice.bandwidth * (1, power, power * (power - 1))[order]
        return factor * level ** (power - order) / self._unit**order

    def _measure(self) -> tuple[Mismatch, float, Array]:
        """The mismatch, its value with the doubt added, and the displacement."""
        lattice = self._lattice
        moves = lattice.sample(lattice.velocity.array) * self._to_pixels
        found = Mismatch(self._textures, lattice.pixels, moves, lattice.lighting, lattice.comm)
        if found.seen < 1:
            raise SolveError(
                f"in pair {self._index + 1}, the flow carries all of a frame out of sight"
            )
        doubt = self._doubt * lattice.comm.allreduce(float(np.vdot(moves, moves)))
        return found, found.value + doubt, moves
