"""The jumps of a field's gradient between cells, which vanish as the mesh resolves the field.

They are found by NumPy from each rank's own arrays, so no kernel is compiled for them.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import node_degree
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.geometry.arrays import CELLS_AT_ONCE, Indices, Mask

# On a larger mesh, a sample of so many facets gives the means to about a per cent.
MOST_CELLS, SAMPLED_FACETS = 300_000, 50_000


@dataclass(frozen=True)
class CornerShares:
    """For each corner of this rank's inner facets, its shares of two integrals over the domain."""

    jumps: Array
    """Of the squared jump of the gradient."""
    gradients: Array
    """Of the squared gradient."""
    points: Array


@dataclass(frozen=True)
class _Geometry:
    inverses: Array
    """The inverse Jacobians, over (reference axis, axis, corner of a cell, cell)."""
    weights: Array
    """For each corner of a facet, the size of the cells beside it."""
    points: Array


class Jumps:
    """It compares the two cells of each inner facet, at the corners that they share."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._domain = discretisation, discretisation.domain
        self._linear = discretisation.space((), "vertex")
        self._vertices = _cell_nodes(self._linear)
        self._element = cache(self._element_of)
        self._displacement = discretisation.unknowns.get("displacement")
        self._geometry = lru_cache(maxsize=1)(lambda version: self._measure())
        is_large = self._domain.cell_count > MOST_CELLS and not self._domain.quadrilateral
        self.neighbours = (
            _some_neighbours(self._vertices, self._domain.cell_count, self._domain.own_cell_count)
            if is_large
            else _neighbours(discretisation.space((), "uniform"))
        )
        """The two cells of each facet."""
        first, second = self._vertices[self.neighbours.T]
        facets, *corners = np.nonzero(first[:, :, None] == second[:, None, :])
        self.cells = self.neighbours[facets].T
        """Over (side, corner of a facet)."""
        self._corners = np.array(corners)
        self._used, places = np.unique(self.cells, return_inverse=True)
        self._places = places.reshape(self.cells.shape)
        """Where those cells lie among the ones that are used."""

    def __call__(self, name: str) -> CornerShares:
        """Of a field as it stands, on the mesh as it has moved. Collective."""
        field = self._discretisation.fields[name]
        geometry = self._geometry(self._displacement.version if self._displacement else 0)
        nodes, basis = self._element(node_degree(field.space))
        values = field.function.dat.data_ro_with_halos.reshape(-1, field.space.value_size)
        first, second = self._corners * len(nodes) + self._places
        jumps, squares = np.zeros(len(first)), np.zeros(len(nodes))
        for component in values.T:
            slopes = np.einsum("rkc,rxkc->xkc", basis @ component[nodes.T], geometry.inverses)
            for slope in slopes:
                jumps += (slope.take(first) - slope.take(second)) ** 2
                squares += (slope**2).mean(axis=0)
        gradients = squares[self._places].mean(axis=0)
        return CornerShares(geometry.weights * jumps, geometry.weights * gradients, geometry.points)

    def cells_between(self, groups: list[set[int]]) -> Mask:
        """The cells with a vertex that lies in several groups of boundary patches. Collective."""
        counts = np.zeros(self._vertices.shape, dtype=np.int16)
        for patches in groups:
            # One at a time: given several, Firedrake finds no nodes on a rank that lacks one.
            nodes = [self._linear.boundary_nodes(patch) for patch in sorted(patches)]
            counts += self._among(np.concatenate(nodes))
        return np.asarray((counts > 1).any(axis=1))

    def widened(self, cells: Indices | Mask) -> Mask:
        """Some cells, and all that share a vertex with them. Collective."""
        return np.asarray(self._among(self._vertices[cells]).any(axis=1))

    def _among(self, vertices: Indices) -> Mask:
        """Over (cell, corner): whether any rank has named that vertex."""
        marks = fd.Function(self._linear).dat
        marks.data_wo_with_halos[vertices] = 1
        marks.local_to_global_begin(fd.INC)
        marks.local_to_global_end(fd.INC)
        return (marks.data_ro_with_halos > 0)[self._vertices]

    def _measure(self) -> _Geometry:
        domain = self._domain
        points = domain.points[_cell_nodes(domain.mesh.coordinates.function_space())[self._used]]
        if self._displacement:
            moves = self._displacement.function.dat.data_ro_with_halos
            points = points + moves[self._vertices[self._used]]
        _, basis = self._element(1)
        # A simplex has the same Jacobian at every corner.
        basis = basis if domain.quadrilateral else basis[:, :1]
        jacobians = np.tensordot(points, basis, axes=(1, 2)).transpose(0, 3, 1, 2)
        sizes = np.abs(np.linalg.det(jacobians)).mean(axis=1)
        if domain.radius is not None:
            sizes *= points[..., 1].mean(axis=1)
        return _Geometry(
            np.linalg.inv(jacobians).transpose(2, 3, 1, 0).astype(float, order="C"),
            sizes[self._places].mean(axis=0),
            points[self._places[0], self._corners[0]],
        )

    def _element_of(self, degree: int) -> tuple[Indices, Array]:
        """Each used cell's nodes, and the basis's slopes over (reference axis, corner, node).

        Linear elements on split cells are read as the quadratic ones with the same nodes.
        """
        space = self._discretisation.space((), "quadratic") if degree == 2 else self._linear
        element = space.finat_element.fiat_equivalent
        tables = element.tabulate(1, element.ref_el.get_vertices())
        orders = np.eye(self._domain.dimension, dtype=int).tolist()
        return _cell_nodes(space)[self._used], np.array(
            [tables[tuple(order)].T for order in orders]
        )


def _cell_nodes(space: fd.FunctionSpace) -> Indices:
    return space.cell_node_map().values_with_halo


def _neighbours(uniform: fd.FunctionSpace) -> Indices:
    cell_of_node = np.argsort(_cell_nodes(uniform).ravel())
    return cell_of_node[uniform.interior_facet_node_map().values]


def _some_neighbours(vertices: Indices, cell_count: int, own_count: int) -> Indices:
    """The cells beside facets that are drawn at random, though alike in each run.

    A facet is known by the sum of its vertices' random marks.
    """
    random = np.random.default_rng(0)
    marks = random.integers(2**60, size=vertices.max(initial=0) + 1)

    def facets_of(cells: Indices) -> Indices:
        return marks[cells].sum(axis=1, keepdims=True) - marks[cells]

    drawn = random.integers(max(own_count, 1), size=SAMPLED_FACETS * own_count // cell_count)
    sides = random.integers(vertices.shape[1], size=len(drawn))
    wanted, kept = np.unique(facets_of(vertices[drawn])[np.arange(len(drawn)), sides], True)
    pairs = np.column_stack([drawn[kept], drawn[kept]])
    for first in range(0, len(vertices) if len(wanted) else 0, CELLS_AT_ONCE):
        facets = facets_of(vertices[first : first + CELLS_AT_ONCE])
        places = np.searchsorted(wanted, facets).clip(max=len(wanted) - 1)
        cells, sides = np.nonzero(wanted[places] == facets)
        found = places[cells, sides]
        is_other = pairs[found, 0] != first + cells
        pairs[found[is_other], 1] = first + cells[is_other]
    return pairs[pairs[:, 0] != pairs[:, 1]]
