"""What a frame of a case on a grid holds, in either format: an image with a value for each cell."""

from functools import cached_property

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.grids.problem.problem import GridProblem
from thermoflow.problem.problem import DiscreteProblem


class GridFields:
    """Called, it gives this rank's box of each field, with x running fastest.

    Cells outside the shape hold NaN. An extent is VTK's: the first and last point along each axis.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        assert isinstance(problem, GridProblem)
        self._problem, self.grid = problem, problem.domain
        grid = self.grid
        self.origin = [*grid.bounds[0].tolist(), 0.0, 0.0][:3]
        self.spacing = [*grid.spacing.tolist(), 1.0, 1.0][:3]
        self.own_extent = _extent(grid.first, grid.first + grid.box.shape)
        self.whole_extent = _extent(0 * grid.counts, grid.counts)
        self._latest: dict[str, Array] = {}

    def __call__(self) -> dict[str, Array]:
        fields = {name: self._problem.values_of(name) for name in self._problem.fields}
        self._latest = self._problem.derived_values()
        return {name: self._box(values) for name, values in (fields | self._latest).items()}

    def derived_sizes(self) -> dict[str, Array]:
        """The size of each derived field of the last call, at this rank's `derived_points`."""
        return {name: np.abs(values) for name, values in self._latest.items()}

    @cached_property
    def derived_points(self) -> Array:
        return self.grid.centres(self.grid.cells)

    def _box(self, own: Array) -> Array:
        box = np.full(self.grid.box.size, np.nan)
        box[self.grid.nodes] = own
        return self.grid.box.view(box).ravel(order="F")


def _extent(first: np.ndarray, last: np.ndarray) -> list[int]:
    return [*np.column_stack([first, last]).ravel().tolist(), 0, 0, 0, 0][:6]
