"""The mismatch of two frames as a term of the objective, in the flow's velocity between them."""

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, SolveError
from thermoflow.core.parallel import on_all
from thermoflow.elements.observations.balance import LEAST_MISMATCH
from thermoflow.elements.observations.estimates import FirstEstimate
from thermoflow.elements.observations.lattice import PixelLattice
from thermoflow.elements.observations.mismatch import Mismatch

# Where a frame does not show, this share of the distance from the first estimate counts as error.
EDGE_DOUBT = 0.3


class Pair:
    """The objective's term b m^power, for the mismatch m of the frames `index` and `index + 1`.

    If it is `weighed` by a first estimate, its pixels keep the weights that they have there.
    """

    def __init__(
        self,
        lattice: PixelLattice,
        index: int,
        interval: float,
        power: float,
        weighed: FirstEstimate | None,
    ) -> None:
        self._lattice, self._index, self._power = lattice, index, power
        self.to_pixels = interval / lattice.placement.step
        self._textures = lattice.textures[index], lattice.textures[index + 1]
        self._weights = weighed.weights if weighed else None
        self._contrast = self._mean_contrast(
            *((weighed.weights, weighed.contrast) if weighed else self._at_rest())
        )
        self._anchor: Array | float = 0.0
        self._doubts = np.full((len(lattice.pixels), 1), lattice.doubt**2)
        self._kept: tuple[Array, Mismatch] | None = None
        self._linearised: tuple[Array, float]

    def hold_to(self, estimate: FirstEstimate) -> None:
        """Draw what the frames cannot show toward a first estimate, and not toward rest."""
        self._anchor = estimate.moves
        self._doubts += EDGE_DOUBT**2 * (1 - estimate.seen[:, None])

    def value(self) -> float:
        return self._cost(self._measure()[1], 0)

    def add_gradient(self, weight: float) -> None:
        lattice, (mismatch, total, pull) = self._lattice, self._measure()
        weight *= self._cost(total, 1)
        gradient = mismatch.gradient + pull
        lattice.velocity.adjoint[:] += weight * lattice.gather(gradient * self.to_pixels)
        roots = np.sqrt(2 * weight * mismatch.weights.clip(min=0) / mismatch.seen)
        self._linearised = roots[:, None] * mismatch.slope * self.to_pixels, weight

    def add_curvature(self, weight: float) -> None:
        lattice, (mismatch, total, pull) = self._lattice, self._measure()
        change = lattice.sample(lattice.velocity.tangent.array) * self.to_pixels
        gradient = mismatch.gradient + pull
        slope = lattice.comm.allreduce(float(np.vdot(gradient, change)))
        product = self._cost(total, 1) * (mismatch.gradient_change(change) + self._springs * change)
        product += self._cost(total, 2) * slope * gradient
        lattice.velocity.second_adjoint[:] += weight * lattice.gather(product * self.to_pixels)

    def add_normal_matrix(self, matrix: PETSc.Mat) -> None:
        """Add the Gauss-Newton Hessian in the velocity, where the gradient was last taken."""
        slopes, weight = self._linearised
        self._lattice.add_squares(matrix, slopes, weight * self._springs * self.to_pixels**2)

    @property
    def _springs(self) -> Array:
        """The second derivative of the doubt in each pixel's displacement."""
        return 2 * self._contrast / self._lattice.count * self._doubts

    def _at_rest(self) -> tuple[Array, Array]:
        """Each pixel's weight, and the square of its brightness's slope, if nothing moves."""
        pixels = self._lattice.pixels
        first, second = (texture(pixels)[1] for texture in self._textures)
        slopes = [texture.brightness(pixels, 1) for texture in self._textures]
        return first * second, np.square(slopes).sum(axis=(0, 2)) / 2

    def _mean_contrast(self, weights: Array, squares: Array) -> float:
        total, seen = self._lattice.comm.allreduce(np.array([weights @ squares, weights.sum()]))
        if seen < 1 or not total > 0:
            raise CaseError(
                f"tracking.frames: too little shows in both frame {self._index + 1} and frame "
                f"{self._index + 2}; shrink the mask"
            )
        return total / seen

    def _cost(self, mismatch: float, order: int) -> float:
        """The term as a function of the mean squared residual, or a derivative of that."""
        unit = self._lattice.bandwidth * self._contrast
        power, level = self._power, mismatch / unit + LEAST_MISMATCH
        factor = self._lattice.bandwidth * (1, power, power * (power - 1))[order]
        return factor * level ** (power - order) / unit**order

    def _mismatch(self, moves: Array) -> Mismatch:
        """A lone pair's is kept, since its gradient is asked for right after its value."""
        lattice, kept = self._lattice, self._kept
        if kept and on_all(lattice.comm, np.array_equal(moves, kept[0])):
            return kept[1]
        found = Mismatch(
            self._textures, lattice.pixels, moves, lattice.lighting, lattice.comm, self._weights
        )
        self._kept = (moves, found) if len(lattice.textures) == 2 else None
        return found

    def _measure(self) -> tuple[Mismatch, float, Array]:
        """The mismatch, its value with the doubt added, and the doubt's gradient."""
        lattice = self._lattice
        moves = lattice.sample(lattice.velocity.array) * self.to_pixels
        found = self._mismatch(moves)
        if found.seen < 1:
            raise SolveError(
                f"from frame {self._index + 1} to frame {self._index + 2}, the flow carries all "
                "of a frame out of sight"
            )
        distance = moves - self._anchor
        pull = self._springs * distance
        doubt = lattice.comm.allreduce(float(np.vdot(pull, distance))) / 2
        return found, found.value + doubt, pull
