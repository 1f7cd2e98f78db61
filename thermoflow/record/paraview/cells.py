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
    """This rank's own cells, of degree 1 or 2, with the points that they use.

    Cells share their points, unless a field jumps between cells or the mesh is periodic.
    """

    def __init__(self, functions: Sequence[fd.Function], degree: int) -> None:
        self._mesh = mesh = functions[0].function_space().mesh()
        cell = mesh.ufl_cell()
        elements = [function.ufl_element() for function in (mesh.coordinates, *functions)]
        continuous = all(element.sobolev_space == ufl.H1 for element in elements)
        family = "CG" if continuous else "DG" if cell.is_simplex else "DQ"
        self._space = fd.FunctionSpace(mesh, family, degree, variant="equispaced")
        nodes = self._space.cell_node_map().values
        self._used, numbers = np.unique(nodes, return_inverse=True)
        self._nodes = numbers.reshape(nodes.shape)

        corners, between, types = _SHAPES[cell.cellname]
        self._type, self._reference = types[degree - 1], np.array(corners, dtype=float)
        if degree == 2:
            self._reference = np.vstack([corners, self._reference[between].mean(axis=1)])

    def values(self, function: fd.Function) -> Array:
        """A field at the points. Vectors have three components. Collective."""
        space = self._space
        if function.ufl_shape:
            space = fd.VectorFunctionSpace(self._mesh, space.ufl_element(), dim=len(function))
        values = fd.Function(space).interpolate(function).dat.data_ro_with_halos[self._used]
        if not function.ufl_shape:
            return values
        return np.pad(values.reshape(-1, len(function)), [(0, 0), (0, 3 - len(function))])

    def geometry(self) -> dict[str, NDArray]:
        """The datasets that describe one partition of an unstructured grid. Collective."""
        points = self.values(self._mesh.coordinates)
        cells = self._upright(points)
        return {
            "NumberOfPoints": np.array([len(points)], dtype=np.int64),
            "NumberOfCells": np.array([len(cells)], dtype=np.int64),
            "NumberOfConnectivityIds": np.array([cells.size], dtype=np.int64),
            "Points": points,
            "Connectivity": cells.ravel().astype(np.int64),
            "Offsets": cells.shape[1] * np.arange(len(cells) + 1, dtype=np.int64),
            "Types": np.full(len(cells), self._type, dtype=np.uint8),
        }

    def _upright(self, points: Array) -> NDArray[np.integer]:
        """Each cell's points in VTK's order, mirrored where VTK would find a negative volume."""
        dimension = self._reference.shape[1]
        frame = np.vstack([np.zeros(dimension), np.eye(dimension)])
        corners = points[self._nodes_at(frame), :dimension]
        is_inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        mirrored = self._reference[:, [1, 0, 2][:dimension]]
        orders = self._nodes_at(mirrored), self._nodes_at(self._reference)
        return np.where(is_inverted[:, None], *orders)

    def _nodes_at(self, places: Array) -> NDArray[np.integer]:
        """Each cell's points at some places on the reference cell."""
        duals = scalar_element(self._space).dual_basis()
        own = np.array([next(iter(dual.get_point_dict())) for dual in duals])
        return self._nodes[:, np.linalg.norm(places[:, None] - own, axis=2).argmin(axis=1)]
