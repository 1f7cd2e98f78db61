"""A rank's part of a mesh as VTK's cells, with fields at their points."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import scalar_element

# For each shape: VTK's corners on Firedrake's reference cell, the corners between which each
# further node of the quadratic cell lies, and VTK's numbers for the linear and the quadratic cell.
_SHAPES: dict[str, tuple[list[list[int]], list[list[int]], tuple[int, int]]] = {
    "triangle": ([[0, 0], [1, 0], [0, 1]], [[0, 1], [1, 2], [2, 0]], (5, 22)),
    "quadrilateral": (
        [[0, 0], [1, 0], [1, 1], [0, 1]],
        [[0, 1], [1, 2], [2, 3], [3, 0], [0, 2]],
        (9, 28),
    ),
    "tetrahedron": (
        [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]],
        (10, 24),
    ),
}


class VtkCells:
    """This rank's own cells, of degree 1 or 2, in so many partitions.

    The cells of a partition share their points, unless a field jumps or the mesh is periodic.
    """

    def __init__(self, functions: Sequence[fd.Function], degree: int, partitions: int) -> None:
        self._mesh = mesh = functions[0].function_space().mesh()
        cell = mesh.ufl_cell()
        elements = [function.ufl_element() for function in (mesh.coordinates, *functions)]
        continuous = all(element.sobolev_space == ufl.H1 for element in elements)
        family = "CG" if continuous else "DG" if cell.is_simplex else "DQ"
        self._space = fd.FunctionSpace(mesh, family, degree, variant="equispaced")
        self._partitions = np.array_split(self._space.cell_node_map().values, partitions)
        self._used = [np.unique(nodes) for nodes in self._partitions]

        corners, between, types = _SHAPES[cell.cellname]
        self._type, self._reference = types[degree - 1], np.array(corners, dtype=float)
        if degree == 2:
            self._reference = np.vstack([corners, self._reference[between].mean(axis=1)])

    def values(self, function: fd.Function) -> Array:
        """A field at the points of one partition after another. Collective."""
        return self._at_nodes(function)[np.concatenate(self._used)]

    def geometry(self) -> dict[str, NDArray]:
        """The datasets that describe these partitions of an unstructured grid. Collective."""
        positions = self._at_nodes(self._mesh.coordinates)
        parts = []
        for nodes, used in zip(self._partitions, self._used, strict=True):
            cells = np.searchsorted(used, self._upright(nodes, positions))
            datasets = {
                "NumberOfPoints": np.array([len(used)]),
                "NumberOfCells": np.array([len(cells)]),
                "NumberOfConnectivityIds": np.array([cells.size]),
                "Points": positions[used],
                "Connectivity": cells.ravel(),
                "Offsets": cells.shape[1] * np.arange(len(cells) + 1),
                "Types": np.full(len(cells), self._type, dtype=np.uint8),
            }
            parts.append(datasets)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _at_nodes(self, function: fd.Function) -> Array:
        """A field at this rank's nodes and those of its halo. Vectors have three components."""
        if not function.ufl_shape:
            return fd.Function(self._space).interpolate(function).dat.data_ro_with_halos
        (count,) = function.ufl_shape
        space = fd.VectorFunctionSpace(self._mesh, self._space.ufl_element(), dim=count)
        values = fd.Function(space).interpolate(function).dat.data_ro_with_halos
        return np.pad(values.reshape(-1, count), [(0, 0), (0, 3 - count)])

    def _upright(self, nodes: NDArray[np.integer], positions: Array) -> NDArray[np.integer]:
        """Each cell's nodes in VTK's order, mirrored where VTK would find a negative volume."""
        dimension = self._reference.shape[1]
        frame = np.vstack([np.zeros(dimension), np.eye(dimension)])
        corners = positions[nodes[:, self._numbers_at(frame)], :dimension]
        is_inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        plain = self._numbers_at(self._reference)
        mirrored = self._numbers_at(self._reference[:, [1, 0, 2][:dimension]])
        return np.where(is_inverted[:, None], nodes[:, mirrored], nodes[:, plain])

    def _numbers_at(self, places: Array) -> NDArray[np.integer]:
        """The numbers that Firedrake gives a cell's nodes at some places on the reference cell."""
        duals = scalar_element(self._space).dual_basis()
        own = np.array([next(iter(dual.get_point_dict())) for dual in duals])
        return np.linalg.norm(places[:, None] - own, axis=2).argmin(axis=1)
