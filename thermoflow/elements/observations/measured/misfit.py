"""The objective's term for one table of measurements.

Each prediction is a weighted sum of a sensor's readings over some steps. So the loss is known only
at the last of them, and its gradient at any step depends on all.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.elements.observations.measured.loss import Loss
from thermoflow.elements.observations.measured.rows import RowShare
from thermoflow.elements.observations.measured.sensors import Sensor, Sites


class _Part(NamedTuple):
    """What one step gives to the predictions."""

    rows: NDArray[np.intp]
    sites: Sites
    weights: sparse.csr_array
    """Over those rows and those sites."""


class ObservationOperator:
    """From the readings at each step to this rank's predictions, and back. Collective."""

    def __init__(
        self, sensor: Sensor, share: RowShare, directions: Array, weights: sparse.csc_array
    ) -> None:
        """`directions` is over (measured, field's) components, and `weights` over (frame, step)."""
        self.sensor, self._directions, self._weights = sensor, directions, weights
        self.steps: list[int] = np.flatnonzero(np.diff(weights.indptr)).tolist()
        self.shape = share.values.shape
        self._site_of = share.site_numbers
        used = np.flatnonzero(sensor.usable[share.site_numbers])
        self._rows_of_frames = sparse.csr_array(
            (np.ones(len(used)), (share.frame_numbers[used], used)),
            (weights.shape[0], len(share.site_numbers)),
        )
        self._latest: tuple[int, _Part] | None = None

    def sees(self, step: int) -> bool:
        return step >= 0 and self._weights.indptr[step + 1] > self._weights.indptr[step]

    def add(self, step: int, sums: Array, tangent: bool = False) -> None:
        """Add the share of the step that is being shown to the predictions, or their tangents."""
        part = self._part(step)
        readings = self.sensor.read(part.sites, tangent)
        sums[part.rows] += part.weights @ (readings @ self._directions.T)

    def slopes(self, step: int, forces: Array) -> tuple[Sites, Array]:
        """The transpose of `add`: from forces on the predictions to those on the readings."""
        part = self._part(step)
        return part.sites, (part.weights.T @ forces[part.rows]) @ self._directions

    def _part(self, step: int) -> _Part:
        if self._latest and self._latest[0] == step:
            return self._latest[1]
        column = slice(*self._weights.indptr[step : step + 2])
        chosen = self._rows_of_frames[self._weights.indices[column]]
        weights = self._weights.data[column].repeat(np.diff(chosen.indptr))
        rows, count = chosen.indices, len(self.sensor.usable)
        # Picking rows of the sensor's matrix pays only if they are few, as for tracked particles.
        sites: Sites = slice(None)
        columns = self._site_of[rows]
        if 4 * len(rows) < count:
            sites, columns = np.unique(columns, return_inverse=True)
            count = len(sites)
        matrix = sparse.csr_array((weights, columns, np.arange(len(rows) + 1)), (len(rows), count))
        self._latest = step, _Part(rows, sites, matrix)
        return self._latest[1]


class _Sum:
    """A sum over an operator's steps. A replay may show a step again, but it counts once."""

    def __init__(self, operator: ObservationOperator, tangent: bool) -> None:
        self._operator, self._tangent = operator, tangent
        self._running, self._taken = np.zeros(operator.shape), len(operator.steps)
        self.whole = np.full(operator.shape, np.nan)
        """That of the latest pass which went through all the steps; NaN until one has."""

    def see(self, step: int) -> bool:
        """Tells if this step has completed the sum."""
        steps = self._operator.steps
        if step == steps[0]:
            self._running, self._taken = np.zeros(self._operator.shape), 0
        if self._taken == len(steps) or step != steps[self._taken]:
            return False
        self._operator.add(step, self._running, self._tangent)
        self._taken += 1
        if self._taken == len(steps):
            self.whole = self._running
        return self._taken == len(steps)


class Misfit:
    """See `objective.SpanningTerm`."""

    def __init__(self, operator: ObservationOperator, loss: Loss, comm: MPI.Comm) -> None:
        self._operator, self._loss, self._comm = operator, loss, comm
        self.steps = operator.steps
        self._values, self._tangents = _Sum(operator, False), _Sum(operator, True)
        self._forces: Array | None = None
        self._responses: dict[bool, Array] = {}

    def adopt(self, predicted: Array) -> None:
        """Take the predictions of a run whose earlier steps it has not seen, after a resume."""
        self._values.whole, self._forces, self._responses = predicted, None, {}

    def cost(self, step: int) -> float:
        if self._values.see(step):
            self._forces, self._responses = None, {}
        if step != self.steps[-1]:
            return 0.0
        return self._comm.allreduce(self._loss.value(self._values.whole))

    def note_tangent(self, step: int) -> None:
        if self._tangents.see(step):
            self._responses = {}

    def add_gradient(self, step: int) -> None:
        if self._operator.sees(step):
            self._operator.sensor.add_gradient(*self._operator.slopes(step, self._gradient()))

    def add_curvature(self, step: int, gauss_newton: bool) -> None:
        operator = self._operator
        if not operator.sees(step):
            return
        sites, slopes = operator.slopes(step, self._response(gauss_newton))
        operator.sensor.add_gradient(sites, slopes, second=True)
        if not gauss_newton:
            operator.sensor.add_curvature(*operator.slopes(step, self._gradient()))

    def curvature(self, step: int) -> float:
        if step != self.steps[-1]:
            return 0.0
        return self._comm.allreduce(float(np.vdot(self._response(True), self._tangents.whole)))

    def _gradient(self) -> Array:
        if self._forces is None:
            self._forces = self._loss.gradient(self._values.whole)
        return self._forces

    def _response(self, gauss_newton: bool) -> Array:
        if gauss_newton not in self._responses:
            self._responses[gauss_newton] = self._loss.hessian_product(
                self._values.whole, self._tangents.whole, gauss_newton
            )
        return self._responses[gauss_newton]
