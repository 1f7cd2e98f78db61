"""The normals of a boundary at its nodes: one where it is smooth, and more at edges and corners."""

import math
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_all
from thermoflow.elements.model.walls.sharing import SharedNodes
from thermoflow.geometry.arrays import area_vectors
from thermoflow.geometry.domain import Domain
from thermoflow.internals.backend import backend

# Facets whose normals differ by more than this meet at an edge. So an octagon counts as round, and
# the planes of a third of a body, which differ by 60 degrees, do not.
EDGE_ANGLE = math.radians(50)
# Facets whose normals differ by less than this, in radians, lie in one plane.
PLANE_ANGLE = 1e-4
# Among normals that are equally far from others, the one along this is taken, on any partition.
_TIE_BREAKER = 1e-9 * np.sqrt([2, 3, 5])


class NodalFaces:
    """The facets of some boundaries around each node of a scalar space, sorted into smooth faces.

    A node has at most as many faces as the mesh has dimensions. Each rank looks at its own facets.
    All methods are collective.
    """

    def __init__(self, domain: Domain, on: Sequence[str], space: fd.FunctionSpace) -> None:
        self._domain, self._space = domain, space
        patches = tuple(sorted(domain.places.patches(on)))
        cells, sides = backend().own_facets(domain.mesh, patches)
        closures = space.finat_element.entity_closure_dofs()[domain.dimension - 1]
        by_side = np.array([closures[side] for side in sorted(closures)])
        nodes = np.take_along_axis(space.cell_node_map().values[cells], by_side[sides], axis=1)
        corners = domain.points[domain.simplices(on)]
        inside = domain.points[domain.mesh.coordinates.cell_node_map().values[cells]].mean(axis=1)
        normals = area_vectors(corners)
        normals *= np.sign(((corners[:, 0] - inside) * normals).sum(axis=1))[:, None]
        # These two have a row for each node of each facet.
        self._nodes = nodes.ravel()
        self._normals = np.repeat(_unit(normals), by_side.shape[1], axis=0)
        self._shared = SharedNodes(space, self._nodes)
        self.nodes = np.flatnonzero(self._shared.sum(1.0)[: self._shared.own_count])
        """This rank's own nodes on the boundaries."""

    @property
    def is_flat(self) -> bool:
        """Whether each face is a plane."""
        cosines = self._nearest(self._leaders)
        return on_all(self._domain.comm, (cosines > math.cos(PLANE_ANGLE)).all())

    @property
    def exists(self) -> Array:
        """Over (node, face)."""
        return np.column_stack([leader[self.nodes].any(axis=1) for leader in self._leaders])

    @cached_property
    def shares(self) -> list[Expr]:
        """For each face: at a node of a facet on the mesh at rest, 1 if it lies in that, else 0."""
        if len(self._leaders) == 1:
            return [1]
        normal, cosines = fd.FacetNormal(self._domain.mesh), []
        vectors = fd.VectorFunctionSpace(self._domain.mesh, self._space.ufl_element())
        for leader in self._leaders:
            function = fd.Function(vectors)
            function.dat.data_wo[:] = leader[: self._shared.own_count]
            cosines.append(ufl.dot(function, normal))
        shares, taken = [], 0
        for index, cosine in enumerate(cosines):
            share = 1 - taken
            for later in cosines[index + 1 :]:
                share = ufl.conditional(ufl.ge(cosine, later), share, 0)
            shares.append(share)
            taken += share
        return shares

    def planes(self) -> Array:
        """Over (node, normal, axis): unit vectors that span the normals of all facets there.

        A node that moves across them stays in the plane of each, so the boundary keeps its shape.
        """
        dimension = self._domain.dimension
        products = self._normals[:, :, None] * self._normals[:, None, :]
        spreads = self._sum(products.reshape(-1, dimension**2))[self.nodes]
        sizes, axes = np.linalg.eigh(spreads.reshape(-1, dimension, dimension))
        return axes.swapaxes(1, 2) * (sizes > PLANE_ANGLE**2 * sizes[:, -1:])[:, :, None]

    @cached_property
    def _leaders(self) -> list[Array]:
        """For each face, over (node, axis): the normal of one of its facets, or zero.

        The first is the farthest from the mean. Each further one is the farthest from those before,
        if that makes an edge. A facet lies in the face of the nearest.
        """
        mean = _unit(self._sum(self._normals))
        leaders = [self._farthest(self._nearest([mean]), math.inf)]
        while len(leaders) < self._domain.dimension:
            cosines = self._nearest(leaders)
            if on_all(self._domain.comm, (cosines >= math.cos(EDGE_ANGLE)).all()):
                break
            leaders.append(self._farthest(cosines, math.cos(EDGE_ANGLE)))
        return leaders

    def _nearest(self, directions: Sequence[Array]) -> Array:
        """For each node of each facet, the largest cosine with that node's directions."""
        cosines = [(self._normals * own[self._nodes]).sum(axis=1) for own in directions]
        return np.max(cosines, axis=0)

    def _farthest(self, cosines: Array, limit: float) -> Array:
        """At each node, the normal with the least cosine, if that is below a limit."""
        scores = self._normals @ _TIE_BREAKER[: self._domain.dimension] - cosines
        is_chosen = (scores == self._shared.largest(scores)[self._nodes]) & (cosines < limit)
        return _unit(self._sum(self._normals * is_chosen[:, None]))

    def _sum(self, vectors: Array) -> Array:
        return np.column_stack([self._shared.sum(component) for component in vectors.T])


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
