"""How far a displacement is from carrying one frame onto the next.

The material that is at x in the middle of the interval is at x - d/2 in the first frame A, and at
x + d/2 in the second, B. That is the midpoint rule along its path, which keeps areas exactly
where d has no divergence. With S = (A + B)/2, the residual is

    r = B - A - offset - gain S,

and the mismatch is the mean of r^2 under the weight w with which both frames are known there.
The lighting minimises it, so the first derivative need not know how the lighting changes.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.stepper import Array
from thermoflow.problem.tracking.lighting import Lighting
from thermoflow.problem.tracking.texture import Texture


class Mismatch:
    """At one displacement, which is in pixels and over (point, axis), as derivatives are."""

    def __init__(
        self,
        pair: tuple[Texture, Texture],
        pixels: Array,
        displacement: Array,
        lighting: Lighting,
        comm: MPI.Comm,
    ) -> None:
        self._comm = comm
        self._ends = (pair[0], pixels - displacement / 2), (pair[1], pixels + displacement / 2)
        (first, self._first_known), (second, self._second_known) = self._sample(0)
        self._mean, self.weights = (first + second) / 2, self._first_known * self._second_known
        self._fit = lighting.fitter(self.weights, self._mean)
        load = self.weights * (second - first)
        offset, self._gain = self._fit(load, load * self._mean)
        self._residual = second - first - offset - self._gain * self._mean
        self.seen = self._sum(self.weights) + 1e-9
        self.value = self._sum(self.weights * self._residual**2) / self.seen

    @cached_property
    def slope(self) -> Array:
        """Of the residual, at fixed lighting."""
        (first, _), (second, _) = self._slopes
        return second - first - self._gain[:, None] * (first + second) / 2

    @cached_property
    def gradient(self) -> Array:
        residual, weights = self._residual[:, None], self.weights[:, None]
        excess = residual**2 - self.value
        return (2 * weights * residual * self.slope + excess * self._weight_slope) / self.seen

    def gradient_change(self, change: Array) -> Array:
        """The Hessian's product with a change in the displacement."""

        def along(derivative: Array) -> Array:
            return np.einsum("p...i,pi->p...", derivative, change)

        (first, first_known), (second, second_known) = self._slopes
        (first_bend, first_known_bend), (second_bend, second_known_bend) = self._sample(2)
        residual, weights, mean_slope = self._residual, self.weights, (first + second) / 2

        d_weights, d_unlit = along(self._weight_slope), along(self.slope)
        load = d_weights * residual + weights * d_unlit
        d_offset, d_gain = self._fit(
            load, load * self._mean + weights * residual * along(mean_slope)
        )
        d_residual = d_unlit - d_offset - d_gain * self._mean
        d_slope = along(second_bend - first_bend) - d_gain[:, None] * mean_slope
        d_slope -= self._gain[:, None] * along(first_bend + second_bend) / 2
        d_weight_slope = (
            along(first_known_bend) * self._second_known[:, None]
            + along(second_known_bend) * self._first_known[:, None]
            + first_known * along(second_known)[:, None]
            + second_known * along(first_known)[:, None]
        )
        d_excess = 2 * residual * d_residual - self._sum(along(self.gradient))
        return (
            2 * (d_weights * residual + weights * d_residual)[:, None] * self.slope
            + 2 * (weights * residual)[:, None] * d_slope
            + d_excess[:, None] * self._weight_slope
            + (residual**2 - self.value)[:, None] * d_weight_slope
            - self._sum(d_weights) * self.gradient
        ) / self.seen

    @cached_property
    def _slopes(self) -> list[Array]:
        return self._sample(1)

    @cached_property
    def _weight_slope(self) -> Array:
        (_, first), (_, second) = self._slopes
        return first * self._second_known[:, None] + second * self._first_known[:, None]

    def _sample(self, order: int) -> list[Array]:
        """Derivatives of each frame's brightness and weight with respect to the displacement."""
        shares = (-0.5) ** order, 0.5**order
        return [s * texture(at, order) for s, (texture, at) in zip(shares, self._ends, strict=True)]

    def _sum(self, values: Array) -> float:
        return self._comm.allreduce(float(values.sum()))
