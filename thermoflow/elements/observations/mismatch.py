"""How far a displacement is from carrying one frame onto the next.

The material that is at x in the middle of the interval is at x - d/2 in the first frame A, and at
x + d/2 in the second, B. That is the midpoint rule along its path, which keeps areas exactly
where d has no divergence. With S = (A + B)/2 and the change in lighting L = offset + gain S, the
mismatch is the mean of

    (B - A - L)^2 + eta L^2

under the weight w with which both frames are known there. The lighting minimises it, so the first
derivative need not know how the lighting changes.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.elements.observations.balance import LIGHTING_COST
from thermoflow.elements.observations.lighting import Lighting
from thermoflow.elements.observations.texture import Texture


class Mismatch:
    """The mismatch of two frames at one displacement, with its derivatives.

    The displacement and the derivatives are in pixels, and over (point, axis). Any `weights`
    take the place of the frames' own, and do not change with the displacement.
    """

    def __init__(
        self,
        pair: tuple[Texture, Texture],
        pixels: Array,
        displacement: Array,
        lighting: Lighting,
        comm: MPI.Comm,
        weights: Array | None = None,
    ) -> None:
        self._comm, self._fixed_weights = comm, weights
        self._ends = (pair[0], pixels - displacement / 2), (pair[1], pixels + displacement / 2)
        for texture, ends in self._ends:
            texture.cover(ends)
        (first, self._first_known), (second, self._second_known) = self._sample(0)
        self._mean, self.weights = (first + second) / 2, self._first_known * self._second_known
        self._fit = lighting.fitter(self.weights, self._mean)
        load = self.weights * (second - first) / (1 + LIGHTING_COST)
        offset, self._gain = self._fit(load, load * self._mean)
        self._light = offset + self._gain * self._mean
        self._residual = second - first - self._light
        self._imbalance = self._residual - LIGHTING_COST * self._light
        squares = self._residual**2 + LIGHTING_COST * self._light**2
        self.seen = self._sum(self.weights) + 1e-9
        self.value = self._sum(self.weights * squares) / self.seen
        self._excess = squares - self.value

    @property
    def slope(self) -> Array:
        """The residual's derivative with respect to the displacement, at fixed lighting."""
        difference, mean = self._brightness(self._slopes)
        return difference - _times(self._gain, mean)

    @cached_property
    def gradient(self) -> Array:
        return (
            _times(self.weights, self._pull) + _times(self._excess, self._weight_slope)
        ) / self.seen

    def gradient_change(self, change: Array) -> Array:
        """The Hessian's product with a change in the displacement."""

        def along(derivative: Array) -> Array:
            return np.einsum("p...i,pi->p...", derivative, change)

        bends, weights, gain, imbalance = self._sample(2), self.weights, self._gain, self._imbalance
        difference, mean = self._brightness(self._slopes)
        d_difference, d_mean = map(along, self._brightness(bends))
        d_weights, relit = along(self._weight_slope), gain * along(mean)

        load = d_weights * imbalance + weights * (along(difference) - (1 + LIGHTING_COST) * relit)
        loads = load, load * self._mean + weights * imbalance * along(mean)
        d_offset, d_gain = self._fit(*loads) / (1 + LIGHTING_COST)
        d_light = d_offset + d_gain * self._mean + relit
        d_residual = along(difference) - d_light
        d_imbalance = d_residual - LIGHTING_COST * d_light
        d_pull = 2 * (
            _times(d_residual, difference)
            + _times(self._residual, d_difference)
            - _times(d_imbalance * gain + imbalance * d_gain, mean)
            - _times(imbalance * gain, d_mean)
        )
        (_, first), (_, second) = self._slopes
        d_weight_slope = (
            _times(self._second_known, along(bends[0][1]))
            + _times(self._first_known, along(bends[1][1]))
            + _times(along(second), first)
            + _times(along(first), second)
        )
        d_excess = 2 * (self._residual * d_residual + LIGHTING_COST * self._light * d_light)
        return (
            _times(d_weights, self._pull)
            + _times(weights, d_pull)
            + _times(d_excess - self._sum(along(self.gradient)), self._weight_slope)
            + _times(self._excess, d_weight_slope)
            - self._sum(d_weights) * self.gradient
        ) / self.seen

    @cached_property
    def _pull(self) -> Array:
        """The slope of the squares, at fixed lighting."""
        difference, mean = self._brightness(self._slopes)
        return 2 * (_times(self._residual, difference) - _times(self._imbalance * self._gain, mean))

    @cached_property
    def _slopes(self) -> list[Array]:
        return self._sample(1)

    @cached_property
    def _weight_slope(self) -> Array:
        (_, first), (_, second) = self._slopes
        return _times(self._second_known, first) + _times(self._first_known, second)

    @staticmethod
    def _brightness(samples: list[Array]) -> tuple[Array, Array]:
        """Derivatives of B - A and of S, from those of the two frames."""
        (first, _), (second, _) = samples
        return second - first, (first + second) / 2

    def _sample(self, order: int) -> list[Array]:
        """Derivatives of each frame's brightness and weight with respect to the displacement."""
        shares = (-0.5) ** order, 0.5**order
        ends = zip(shares, self._ends, strict=True)
        if self._fixed_weights is None:
            return [share * texture(at, order) for share, (texture, at) in ends]
        first, second = (share * texture.brightness(at, order) for share, (texture, at) in ends)
        samples = [np.array([frame, np.zeros_like(frame)]) for frame in (first, second)]
        if order == 0:
            samples[0][1], samples[1][1] = self._fixed_weights, 1
        return samples

    def _sum(self, values: Array) -> float:
        return self._comm.allreduce(float(values.sum()))


def _times(numbers: Array, vectors: Array) -> Array:
    return numbers[:, None] * vectors
