"""Fields on a regular grid, for pictures: the whole of a 2D mesh, or a plane through a 3D one."""

from functools import cache

import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.stepper import Array
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.points import Points
from thermoflow.schemes.variables import Variable

POINTS = 20_000
TRIAL_PLANES = 31


def widest_cut(domain: Domain, normal: int) -> float:
    """Where a plane across an axis cuts the most area; the middle, if that is nearly as much."""
    start, end = domain.bounds[:, normal]
    positions = np.linspace(start, end, TRIAL_PLANES + 2)[1:-1]
    corners = domain.points[domain.simplices(None)]
    low, high = corners[..., normal].min(axis=1), corners[..., normal].max(axis=1)
    mean_areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (high - low)
    areas = domain.comm.allreduce(
        np.array([mean_areas[(low <= each) & (each < high)].sum() for each in positions])
    )
    wide = np.flatnonzero(areas >= 0.85 * areas.max())
    return float(positions[wide[np.abs(wide - TRIAL_PLANES // 2).argmin()]])


class Sampler:
    """`x` and `y` run along the two axes that are not `normal`, unless they are given as `axes`."""

    def __init__(
        self,
        domain: Domain,
        normal: int = 2,
        position: float = 0.0,
        axes: tuple[Array, Array] | None = None,
    ) -> None:
        self._comm = domain.comm
        lower, upper = domain.bounds[:, [axis for axis in range(3) if axis != normal]]
        extent = upper - lower
        counts = np.ceil(extent * np.sqrt(POINTS / extent.prod())).astype(int).clip(24, 900)
        self.x, self.y = axes or map(np.linspace, lower, upper, counts)
        points = np.column_stack([each.ravel() for each in np.meshgrid(self.x, self.y)])
        if domain.dimension == 3:
            points = np.insert(points, normal, position, axis=1)
        self._points = Points(domain, points)
        self._matrix = cache(self._points.matrix)

    def __call__(self, variable: Variable) -> Array:
        """Values over (y, x, component) on every rank; NaN outside the mesh."""
        space = variable.space
        values = np.full((len(self.y) * len(self.x), space.value_size), -np.inf)
        nodal = variable.function.dat.data_ro_with_halos.reshape(-1, space.value_size)
        values[self._points.own] = self._matrix(space) @ nodal
        self._comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
        return np.where(np.isinf(values), np.nan, values).reshape(len(self.y), len(self.x), -1)
