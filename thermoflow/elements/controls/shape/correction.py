"""The correction that gives every shape the volume and the centroid which are to be kept.

Values y become  c = y + room(y) * (W a).  The columns of W are the smoothest ways to change what is
kept, and Newton's method finds their amounts a. So the optimiser has no constraint to meet, and
that takes no solve of the flow. `room` falls to 0 at the bounds, so the correction keeps them.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.elements.controls.shape.freedoms import Freedoms
from thermoflow.elements.controls.shape.moments import Moments
from thermoflow.elements.controls.shape.trials import RejectedShapeError

TOLERANCE = 1e-14
# A miss that Newton's method can no longer halve is round-off, if it is below this.
ROUND_OFF = 1e-10
MOST_ITERATIONS = 30
# Gradients count as dependent if their Gram matrix is this near to singular.
DEPENDENT = 1e-12


class Keeper:
    """What all corrections share. `room` has fallen to tanh(1) at the distance `margin`."""

    def __init__(
        self, comm: MPI.Comm, freedoms: Freedoms, moments: Moments, limits: Array, margin: float
    ) -> None:
        self.comm, self.freedoms, self.moments = comm, freedoms, moments
        self._limits, self._margin = limits, margin
        slopes = self.slopes(np.zeros_like(freedoms.places))
        sizes = np.linalg.eigvalsh(comm.allreduce(slopes @ slopes.T))
        if not sizes[0] > DEPENDENT * sizes[-1]:
            raise CaseError(
                "shape.keep: the free walls cannot move and keep all that, as a single flat wall "
                'cannot keep both volume and centroid; keep "volume" alone, or free more walls'
            )

    @cached_property
    def ways(self) -> Array:
        """The transpose of W."""
        slopes = self.slopes(np.zeros_like(self.freedoms.places))
        ways = np.array([self.freedoms.give_way(slope) for slope in slopes])
        effects = self.comm.allreduce((slopes * ways).sum(axis=1))
        return ways / np.where(effects > 0, effects, 1)[:, None]

    def misses(self, values: Array) -> Array:
        return self.moments.misses(self.freedoms.to_walls(values))

    def slopes(self, values: Array) -> Array:
        """The misses' gradients, one in each row."""
        gradients = self.moments.gradients(self.freedoms.to_walls(values))
        return np.array([self.freedoms.from_walls(gradient) for gradient in gradients])

    def curvature(self, values: Array, weights: Array, change: Array) -> Array:
        wall, moved = self.freedoms.to_walls(values), self.freedoms.to_walls(change)
        return self.freedoms.from_walls(self.moments.curvature(wall, weights, moved))

    def room(self, values: Array) -> tuple[Array, Array, Array]:
        """Its value and two derivatives. Without bounds it is 1."""
        lower, upper = self._limits
        above, below = (np.tanh(gap / self._margin) for gap in (values - lower, upper - values))
        rise, fall = 1 - above**2, 1 - below**2
        slope = rise * below - above * fall
        bend = -2 * (above * below * (rise + fall) + rise * fall)
        return above * below, slope / self._margin, bend / self._margin**2


class KeptShape:
    """A corrected shape, with its derivatives. Making one can raise RejectedShapeError."""

    def __init__(self, keeper: Keeper, values: Array) -> None:
        self._keeper, self._comm = keeper, keeper.comm
        self._room, self._room_slope, self._room_bend = keeper.room(values)
        self.values, self._shift = values, np.zeros_like(values)
        """The corrected ones, and W a."""
        before = np.inf
        for _ in range(MOST_ITERATIONS):
            misses = keeper.misses(self.values)
            worst = np.abs(misses).max()
            if worst < TOLERANCE or before / 2 < worst < ROUND_OFF:
                return
            if not worst < 10 * before:
                break
            self._shift -= self._inverse(keeper.slopes(self.values)) @ misses @ keeper.ways
            self.values, before = values + self._room * self._shift, worst
        raise RejectedShapeError("no shape near it has what shape.keep asks for")

    def tangent(self, change: Array) -> Array:
        """The change in the corrected values."""
        return self._stretch * change + self._room * self._shift_change(change)

    def adjoint(self, derivative: Array) -> Array:
        """From a derivative with respect to the corrected values, that to the uncorrected ones."""
        return self._stretch * self._balanced(derivative)

    def second_adjoint(self, derivative: Array, change: Array, second: Array) -> Array:
        """The tangent of `adjoint` along a change, where `second` is that of the derivative."""
        multipliers, balanced = (
            self._multipliers(self._room * derivative),
            self._balanced(derivative),
        )
        second = second + self._keeper.curvature(self.values, multipliers, self.tangent(change))
        along_ways = self._room * second + self._room_slope * change * balanced
        second += self._multipliers(along_ways) @ self._slopes
        stretch_change = self._room_bend * change * self._shift
        stretch_change += self._room_slope * self._shift_change(change)
        return self._stretch * second + stretch_change * balanced

    @property
    def _stretch(self) -> Array:
        """dc/dy at fixed amounts."""
        return 1 + self._room_slope * self._shift

    def _shift_change(self, change: Array) -> Array:
        misses = self._comm.allreduce(self._slopes @ (self._stretch * change))
        return -self._inverse(self._slopes) @ misses @ self._keeper.ways

    def _balanced(self, derivative: Array) -> Array:
        """The derivative of the Lagrangian, which does no work along the corrections."""
        return derivative + self._multipliers(self._room * derivative) @ self._slopes

    def _multipliers(self, along_ways: Array) -> Array:
        work = self._comm.allreduce(self._keeper.ways @ along_ways)
        return -self._inverse(self._slopes).T @ work

    def _inverse(self, slopes: Array) -> Array:
        """That of the misses' derivatives with respect to the amounts."""
        effects = self._comm.allreduce(slopes * self._room @ self._keeper.ways.T)
        return np.linalg.pinv(effects, rcond=1e-12)

    @cached_property
    def _slopes(self) -> Array:
        return self._keeper.slopes(self.values)
