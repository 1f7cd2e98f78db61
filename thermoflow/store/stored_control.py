"""A control as results.nc holds it: values at sorted nodes, which can be evaluated anywhere."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import netCDF4
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import point_tree
from thermoflow.store.variables import StoredArray

CANDIDATE_CELLS = 12
CHUNK = 20_000
_DIMENSIONS = ("time", "node", "component")


@dataclass(frozen=True)
class StoredControl:
    """A control with its own nodes and cells, so that it needs no mesh.

    It may also be one rank's *share*: a stretch of the nodes, and a stretch of the cells, whose
    node numbers count over all ranks. Every rank's share of a uniform control is the whole.
    """

    name: str
    values: Array
    """An array over (level, node, component), whichever of those the control has."""
    vector: bool
    times: Array | None
    points: Array | None
    cells: NDArray[np.int64] | None
    """Node numbers of each facet or cell: its corners, then the middles of edges 01, 02, 12, ..."""
    degree: int = 2
    """The degree of its interpolation. With 1, a cell has only its corners."""
    deviations: Array | None = None
    """The standard deviation of each value, after a fit with error bars."""
    shifts: Array | None = None
    """How far a shape has displaced each of the `points`."""

    def on_shape(self) -> "StoredControl":
        """The same, with its nodes where the shape has put them."""
        if self.points is None or self.shifts is None:
            return self
        return replace(self, points=self.points + self.shifts, shifts=None)

    @property
    def corners(self) -> int:
        assert self.cells is not None
        count = self.cells.shape[1]
        return count if self.degree == 1 else {3: 2, 6: 3, 10: 4}[count]

    def at_times(self, times: Array) -> Array:
        """Values at the nodes, linear between levels and constant beyond them."""
        if self.times is None:
            return np.repeat(self.values, len(times), axis=0)
        position = np.interp(times, self.times, np.arange(len(self.times)))
        left = np.floor(position).astype(int)
        share = (position - left)[:, None, None]
        return (1 - share) * self.values[left] + share * self.values[np.ceil(position).astype(int)]

    def interpolate(self, values: Array, points: Array) -> tuple[Array, Array]:
        """Nodal values at other points, each moved into its nearest cell, and how far it moved."""
        if self.points is None or self.cells is None or not len(points):
            return np.repeat(values[:, :1], len(points), axis=1), np.zeros(len(points))
        gaps, nodes = point_tree(self.points).query(points)
        if not len(self.cells):  # The nodes of a grid lie in a single row.
            return values[:, nodes], gaps
        corners = self.points[self.cells[:, : self.corners]]
        tree = point_tree(corners.mean(axis=1))
        chunks = np.array_split(points, len(points) // CHUNK + 1)
        found = zip(*(_locate(corners, tree, chunk) for chunk in chunks), strict=True)
        cells, weights, distances = map(np.concatenate, found)
        edges = combinations(weights.T, 2)
        basis = np.column_stack([weights * (2 * weights - 1), *(4 * a * b for a, b in edges)])
        basis = weights if self.degree == 1 else basis
        # Points that are nodes take their values as they are, whatever the cells' shapes.
        same = gaps < 1e-10 * np.ptp(self.points, axis=0).max()
        result = np.array([np.einsum("pn,pnc->pc", basis, v[self.cells[cells]]) for v in values])
        result[:, same], distances[same] = values[:, nodes[same]], 0
        return result, distances

    def variables(self) -> Iterator[StoredArray]:
        name, nodes = self.name, f"{self.name}_node"
        present = [self.times is not None, self.points is not None, self.vector]
        kinds = [kind for kind, has in zip(_DIMENSIONS, present, strict=True) if has]
        kept = tuple(slice(None) if has else 0 for has in present)
        values = self.values[kept]
        dimensions = tuple(f"{name}_{kind}" for kind in kinds)
        attributes: dict[str, object] = {"role": "control"}
        if self.times is not None:
            yield StoredArray(f"{name}_time", (f"{name}_time",), self.times)
        if self.deviations is not None:
            attributes["ancillary_variables"] = f"{name}_deviation"
            meaning = {"long_name": f"standard deviation of {name}"}
            spread, along = np.asarray(self.deviations[kept]), nodes if present[1] else None
            yield StoredArray(f"{name}_deviation", dimensions, spread, meaning, along)
        if self.points is None or self.cells is None:
            yield StoredArray(name, dimensions, np.asarray(values), attributes)
            return
        axes = [f"{name}_{axis}" for axis in "xyz"[: self.points.shape[1]]]
        attributes |= {"coordinates": " ".join(axes), "degree": self.degree}
        yield StoredArray(name, dimensions, values, attributes, shared_along=nodes)
        for axis, coordinates in zip(axes, self.points.T, strict=True):
            yield StoredArray(axis, (nodes,), coordinates, shared_along=nodes)
        if self.shifts is not None:
            meaning = {"long_name": f"displacement of the nodes of {name} by the shape"}
            yield StoredArray(
                f"{name}_node_shift", (nodes, "shape_axis"), self.shifts, meaning, nodes
            )
        cells = f"{name}_cell"
        yield StoredArray(
            f"{name}_cells", (cells, f"{name}_corner"), self.cells, shared_along=cells
        )

    @classmethod
    def read(
        cls,
        dataset: netCDF4.Dataset,
        name: str,
        share: tuple[int, int] = (0, 1),
        level_stride: int = 1,
    ) -> "StoredControl":
        """The control, or its `share` for a rank among so many, at every level or at fewer."""

        def cut(dimension: str) -> slice:
            (rank, ranks), size = share, len(dataset.dimensions[dimension])
            if dimension in (f"{name}_node", f"{name}_cell"):
                return slice(size * rank // ranks, size * (rank + 1) // ranks)
            return slice(0, size, level_stride if dimension == f"{name}_time" else 1)

        def part(key: str) -> NDArray | None:
            if key not in dataset.variables:
                return None
            return np.asarray(dataset[key][(*map(cut, dataset[key].dimensions), ...)])

        values, dimensions = part(name), dataset[name].dimensions
        assert values is not None
        absent = [k for k, kind in enumerate(_DIMENSIONS) if f"{name}_{kind}" not in dimensions]
        axes = [
            coordinates for axis in "xyz" if (coordinates := part(f"{name}_{axis}")) is not None
        ]
        deviations = part(getattr(dataset[name], "ancillary_variables", ""))
        return cls(
            name,
            np.expand_dims(values, absent),
            f"{name}_component" in dimensions,
            part(f"{name}_time"),
            np.column_stack(axes) if axes else None,
            part(f"{name}_cells"),
            int(getattr(dataset[name], "degree", 2)),
            None if deviations is None else np.expand_dims(deviations, absent),
            part(f"{name}_node_shift"),
        )


def _locate(corners: Array, tree: KDTree, points: Array) -> tuple[NDArray, Array, Array]:
    """For each point, the nearest of some nearby cells, barycentric weights and the distance."""
    _, candidates = tree.query(points, k=range(1, min(CANDIDATE_CELLS, len(corners)) + 1))
    nearby = corners[candidates]
    edges = nearby[:, :, 1:] - nearby[:, :, :1]
    offsets = (points[:, None] - nearby[:, :, 0])[..., None]
    along = np.linalg.solve(edges @ edges.swapaxes(2, 3), edges @ offsets)[..., 0]
    weights = np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2).clip(min=0)
    weights /= weights.sum(axis=2, keepdims=True)
    distances = np.linalg.norm((weights[..., None] * nearby).sum(axis=2) - points[:, None], axis=2)
    best = np.arange(len(points)), distances.argmin(axis=1)
    return candidates[best], weights[best], distances[best]
