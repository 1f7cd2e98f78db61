"""What all kernels on one mesh share: symbols, tilings, patterns, and room for their results."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.kernels import simplex
from thermoflow.elements.forms.kernels.formulas import CellFormulas, MeshPart
from thermoflow.elements.forms.kernels.sparse import CellMatrix, Sparsity
from thermoflow.elements.forms.kernels.tiles import Tiling
from thermoflow.internals.backend import backend

# Positions of one vertex that differ by more than this share of the mesh lie across a seam.
SAME_PLACE = 1e-9


@dataclass(frozen=True, eq=False)
class Rows:
    """A tiling, and for each of its rows a node of some array."""

    tiling: Tiling
    nodes: NDArray[np.int32]


class KernelMesh:
    """A mesh, as kernels go through it."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.formulas = CellFormulas(mesh)
        self.part = cache(lambda part: TiledPart(mesh, part))
        self.room = cache(lambda space, index: fd.Function(space))
        """Functions into which any kernel may write, as many in each space as one needs."""
        self._sparsity = cache(Sparsity)

    def matrix(self, space: fd.FunctionSpace) -> CellMatrix:
        """A new matrix on a scalar space."""
        return CellMatrix(self._sparsity(space))


class TiledPart:
    """This rank's cells or facets in a part of the mesh. Making it is collective."""

    def __init__(self, mesh: fd.MeshGeometry, part: MeshPart) -> None:
        self._mesh, self._cells, self._sides = mesh, None, None
        self._vertices = fd.FunctionSpace(mesh, "CG", 1)
        if part.facets:
            self._cells, self._sides = backend().own_facets(mesh, part.patches)
        elif part.patches:
            self._cells = backend().own_cells(mesh, part.patches)
        rows, positions = self._tile_vertices()
        self.vertex_tiling = rows.tiling
        self._rows: dict[object, Rows] = {self._vertices.cell_node_map(): rows}
        # Positions never change, so they are copied once into the order in which kernels read them.
        self._positions = positions, Rows(rows.tiling, np.arange(len(positions), dtype=np.int32))
        self._entries: dict[Sparsity, tuple[Rows, Rows, Rows]] = {}

    def reading(self, function: fd.Function) -> tuple[Array, Rows]:
        """An array that has a function's values, and where they lie in it."""
        if function is self._mesh.coordinates:
            return self._positions
        return function.dat.data_ro_with_halos, self.rows(function.function_space())

    def rows(self, space: fd.FunctionSpace) -> Rows:
        """Those of a space's values."""
        if (key := space.cell_node_map()) not in self._rows:
            nodes = self._nodes(space)
            tiling = Tiling(len(nodes), key.arity, nodes.__getitem__)
            self._rows[key] = Rows(tiling, nodes.ravel()[tiling.take_examples()])
        return self._rows[key]

    def entries(self, sparsity: Sparsity) -> tuple[Rows, Rows, Rows]:
        """Those of a matrix: on each cell's diagonal, above it, and their mirror images below.

        The last two have a row for each pair of nodes, in the order of `np.triu_indices`.
        """
        if sparsity not in self._entries:
            own, nodes = self.rows(sparsity.space), self._nodes(sparsity.space)
            first, second = np.triu_indices(nodes.shape[1], 1)

            def keys_of(cells: slice) -> NDArray:
                return (nodes[cells][:, first].astype(np.int64) << 32) + nodes[cells][:, second]

            tiling = Tiling(len(nodes), len(first), keys_of)
            cells, pairs = np.divmod(tiling.take_examples(), len(first))
            rows, columns = nodes[cells, first[pairs]], nodes[cells, second[pairs]]
            self._entries[sparsity] = (
                Rows(own.tiling, sparsity.places(own.nodes, own.nodes)),
                Rows(tiling, sparsity.places(rows, columns)),
                Rows(tiling, sparsity.places(columns, rows)),
            )
        return self._entries[sparsity]

    def _tile_vertices(self) -> tuple[Rows, Array]:
        """Their rows, and the position of each. A vertex on a periodic seam has several."""
        points = self._mesh.coordinates.dat.data_ro_with_halos
        vertices = self._nodes(self._vertices)
        corners = self._nodes(self._mesh.coordinates.function_space())
        one_corner = np.zeros(vertices.max(initial=0) + 1, dtype=corners.dtype)
        one_corner[vertices] = corners
        tolerance = SAME_PLACE * np.ptp(points) if len(vertices) else 0

        def keys_of(cells: slice) -> NDArray:
            shifts = points[corners[cells]] - points[one_corner[vertices[cells]]]
            crossed = np.abs(shifts) > tolerance
            return 8 * vertices[cells].astype(np.int64) + crossed @ [1, 2, 4][: points.shape[1]]

        tiling = Tiling(len(vertices), vertices.shape[1], keys_of)
        examples = tiling.take_examples()
        return Rows(tiling, vertices.ravel()[examples]), points[corners.ravel()[examples]]

    def _nodes(self, space: fd.FunctionSpace) -> NDArray[np.int32]:
        """Over (cell or facet, node of its cell). A facet's cell is turned to make it side 0."""
        nodes = space.cell_node_map().values
        if self._cells is not None:
            nodes = nodes[self._cells]
        if self._sides is not None:
            nodes = np.take_along_axis(nodes, simplex.orders_by_side(space)[self._sides], axis=1)
        return np.ascontiguousarray(nodes, dtype=np.int32)
