"""Fields on a regular grid, for pictures: the whole of a 2D mesh, or a plane through a 3D one."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.sampling import PointSampler
from thermoflow.geometry.domain import Domain
from thermoflow.grids.mesh.grid import Grid
from thermoflow.grids.mesh.interpolation import Interpolation
from thermoflow.record.outlines.section import MeshSection
from thermoflow.store.pictures import Lines

POINTS = 20_000
POINTS_IN_1D = 2000
TRIAL_PLANES = 31


def widest_cut(domain: Domain | Grid, normal: int) -> float:
    """Where a plane across an axis cuts the most area; the middle, if that is nearly as much."""
    start, end = domain.bounds[:, normal]
    positions = np.linspace(start, end, TRIAL_PLANES + 2)[1:-1]
    areas = np.zeros(TRIAL_PLANES)
    for low, high, mean_areas in _slabs(domain, normal):
        areas += [mean_areas[(low <= position) & (position < high)].sum() for position in positions]
    areas = domain.comm.allreduce(areas)
    wide = np.flatnonzero(areas >= 0.85 * areas.max())
    return float(positions[wide[np.abs(wide - TRIAL_PLANES // 2).argmin()]])


def _slabs(domain: Domain | Grid, normal: int) -> Iterator[tuple[Array, Array, Array]]:
    """Where this rank's cells begin and end along an axis, and their mean areas across it."""
    if isinstance(domain, Grid):
        counts = np.bincount(domain.cells[:, normal], minlength=domain.counts[normal])
        edges = domain.bounds[0, normal] + domain.spacing[normal] * np.arange(len(counts) + 1)
        yield edges[:-1], edges[1:], counts.astype(float)
        return
    for _, corners in domain.corners_in_turn():
        low, high = corners[..., normal].min(axis=1), corners[..., normal].max(axis=1)
        yield low, high, np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (high - low)


def _plane(domain: Domain | Grid, normal: int, position: float) -> tuple[Array, Array, Array]:
    """Lines along the two axes that are not `normal`, and the points where they cross."""
    if isinstance(domain, Grid) and domain.dimension == 1:
        cells = np.unique(np.linspace(0, domain.counts[0] - 1, POINTS_IN_1D).round())[:, None]
        return domain.centres(cells)[:, 0], np.zeros(1), domain.centres(cells)
    lower, upper = domain.bounds[:, [axis for axis in range(3) if axis != normal]]
    extent = upper - lower
    counts = np.ceil(extent * np.sqrt(POINTS / extent.prod())).astype(int).clip(24, 900)
    x, y = map(np.linspace, lower, upper, counts)
    points = np.column_stack([mesh.ravel() for mesh in np.meshgrid(x, y)])
    return x, y, np.insert(points, normal, position, axis=1) if domain.dimension == 3 else points


class Sampler(PointSampler):
    """Gives a mesh's fields over (y, x, component), where x and y are the axes but `normal`."""

    def __init__(self, domain: Domain, normal: int = 2, position: float = 0.0) -> None:
        self.x, self.y, points = _plane(domain, normal, position)
        super().__init__(domain, points.reshape(len(self.y), len(self.x), -1))
        self._domain, self._plane = domain, (normal, position)
        self._in_solid = np.zeros((len(self.y), len(self.x)), dtype=bool)
        if domain.solids:
            indicator = domain.indicator(domain.solids)
            solid = Variable(indicator.function_space(), "solid")
            solid.set(indicator.dat.data_ro)
            self._in_solid = self(solid)[..., 0] > 0.5

    def __call__(self, variable: Variable) -> Array:
        """A solid has no pressure."""
        values = super().__call__(variable)
        if variable.name == "pressure":
            values[self._in_solid] = np.nan
        return values

    def lines(self, regions: Sequence[str]) -> Lines:
        """The mesh's edges, its outline, and the outlines of some regions. Collective."""
        section = MeshSection(self._domain, *self._plane)
        lines = Lines(domain=section.outline())
        if self._domain.solids:
            lines.fluid = section.outline(~self._cells_in(self._domain.solids))
        if regions:
            lines.regions = np.concatenate([section.outline(self._cells_in([n])) for n in regions])
        if len(ends := lines.domain[:, 0]):
            middle = [self.x.mean(), self.y.mean()]
            lines.mesh = section.edges(ends[np.linalg.norm(ends - middle, axis=1).argmin()])
        return lines

    def _cells_in(self, regions: Sequence[str]) -> NDArray[np.bool_]:
        indicator = self._domain.indicator(regions)
        return indicator.dat.data_ro_with_halos[indicator.cell_node_map().values[:, 0]] > 0.5


class GridSampler:
    """Gives the values at a grid's nodes as `Sampler` gives a mesh's fields."""

    def __init__(self, grid: Grid, normal: int = 2, position: float = 0.0) -> None:
        self.x, self.y, points = _plane(grid, normal, position)
        self._interpolate = Interpolation(grid, points)
        cells = ((points - grid.bounds[0]) // grid.spacing).astype(int).clip(0, grid.counts - 1)
        self._inside = grid.is_open(cells)

    def __call__(self, values: Array) -> Array:
        found = np.where(self._inside, self._interpolate(values), np.nan)
        return found.reshape(len(self.y), len(self.x), 1)
