"""The mesh's vertices under a shape: where they are, and in which directions each may move."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from thermoflow.case.checks.places import named_places
from thermoflow.case.references import measured, uses
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_any
from thermoflow.elements.forms.nodal import nodal_weights
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.language.names import AXIS, TO
from thermoflow.physics.base.boundary import on_boundaries

Mask = NDArray[np.bool_]
# Facets lie in one plane if their normals differ by less than this angle, in radians.
FLAT = 1e-4
# A boundary that lies in more planes than these is curved.
MOST_PLANES = 6


@dataclass(frozen=True)
class Mirror:
    """A symmetry plane or the axis. The domain lies where normal . x <= offset."""

    normal: Array
    offset: float


class FreeVertices:
    """Arrays over `own` vertices follow the nodes of `space`. Making one is collective.

    The free walls' vertices move as the control says. Those on an axis or a slip wall slide along
    it, and those on any other boundary stay. So do those that mark what the case has put at fixed
    places: the surfaces of its regions, and the cells of its probes.
    """

    def __init__(self, discretisation: Discretisation, on: Sequence[str]) -> None:
        self.domain, self._case, self.on = discretisation.domain, discretisation.case, on
        self.space = discretisation.space((), "vertex")
        self.vectors = discretisation.space((self.domain.dimension,), "vertex")
        self.own = self.domain.node_coordinates(self.space)
        self.is_free = self._in(on)
        self._sliding, self.fixed_patches = self._other_patches()
        self.is_fixed = (
            self._on_patches(self.fixed_patches) | self._on_regions() | self._at_probes()
        )
        self.directions = self._within_seams(self._along_slip_walls())
        self.directions *= ~self.is_fixed[:, None, None]
        """For each vertex, the projection onto the directions in which it may move."""
        if not on_any(self.domain.comm, self.directions[self.is_free].any()):
            raise CaseError(
                "shape.on: all its vertices lie on other boundaries too, so none can move; refine "
                "the mesh there"
            )
        self.bounds = self.domain.bounds_of(on)
        """The lower and upper corner of the box around the free walls."""
        self.extent = float(np.ptp(self.bounds, axis=0).max())

    def projected(self, wall: Array) -> Array:
        """Vectors at the own vertices, less what the free walls cannot do. It is symmetric."""
        return np.einsum("nij,nj->ni", self.directions, wall) * self.is_free[:, None]

    def at_points(self, function: fd.Function) -> Array:
        """The values of a function on the vertices at `Domain.points`. Collective."""
        return function.dat.data_ro_with_halos[self._nodes_of_points]

    @cached_property
    def mirrors(self) -> list[Mirror]:
        """The flat boundaries along which the free walls' rim slides."""
        domain, marks = self.domain, fd.Function(self.space)
        marks.dat.data_wo[:] = self.is_free
        is_free, found = self.at_points(marks) > 0, []
        for name in self._sliding:
            facets = domain.simplices([name])
            planes = _planes(domain.points[facets[is_free[facets].any(axis=1)]])
            of_ranks = domain.comm.allgather(_distinct(planes, self.extent))
            planes = _distinct(np.concatenate(of_ranks), self.extent)
            found += list(planes) if len(planes) <= MOST_PLANES else []
        return [mirror for plane in found if (mirror := self._facing_out(plane))]

    def _facing_out(self, plane: Array) -> Mirror | None:
        """The plane with the whole domain behind it, if it has that on one side."""
        heights, slack = self.own @ plane[:-1] - plane[-1], FLAT * np.ptp(self.domain.bounds)
        for sign in (1, -1):
            if not on_any(self.domain.comm, (sign * heights > slack).any()):
                return Mirror(sign * plane[:-1], sign * plane[-1])
        return None

    def _other_patches(self) -> tuple[list[str], tuple[int, ...]]:
        """The names of the boundaries that guide their vertices, and the patches that hold them."""
        places, sides = self.domain.places, on_boundaries(self._case.features)
        names = [name for side in sides if side.slides and not side.phases for name in side.on]
        if self.domain.radius is not None and AXIS in places.boundaries:
            names.append(AXIS)
        moving = places.patches([name for side in sides if side.moves_mesh for name in side.on])
        free = places.patches(self.on)
        names = [name for name in names if places.patches([name]) - free - moving]
        loose = (places.patches(names) - moving) | free
        return names, tuple(sorted(places.patches(list(places.boundaries)) - loose))

    def _along_slip_walls(self) -> Array:
        """At each vertex, the projection that takes out the normals of all its sliding facets."""
        mesh, places, dimension = self.domain.mesh, self.domain.places, self.domain.dimension
        directions = np.tile(np.eye(dimension), (len(self.own), 1, 1))
        if not (patches := places.patches(self._sliding) - places.patches(self.on)):
            return directions
        normal = fd.FacetNormal(mesh)
        test = fd.TestFunction(fd.TensorFunctionSpace(mesh, "CG", 1))
        form = fd.inner(fd.outer(normal, normal), test) * fd.ds(tuple(sorted(patches)), degree=1)
        spreads = fd.assemble(form).dat.data_ro
        sizes = np.einsum("nii->n", spreads)
        guided = sizes > 1e-13 * self.domain.comm.allreduce(sizes.max(initial=0), op=max)
        weights, axes = np.linalg.eigh(spreads[guided] / sizes[guided, None, None])
        directions[guided] = np.einsum("nik,nk,njk->nij", axes, weights < FLAT**2, axes)
        return directions

    def _within_seams(self, directions: Array) -> Array:
        """The same projections, but a periodic side stays flat, so its file can be joined again."""
        identity = np.eye(self.domain.dimension)
        for axis, lower, upper in self.domain.facts.seams:
            on_seam = self.own[:, axis] < lower + 1e-10 * (upper - lower)
            weights, axes = np.linalg.eigh(identity - directions[on_seam] + np.diag(identity[axis]))
            directions[on_seam] = np.einsum("nik,nk,njk->nij", axes, weights < FLAT**2, axes)
        return directions

    def _in(self, on: Sequence[str]) -> Mask:
        return nodal_weights(self.space, self.domain.nodal_measure(on, self.space)) > 0

    def _on_patches(self, patches: tuple[int, ...]) -> Mask:
        marks = fd.Function(self.space)
        if patches:
            fd.DirichletBC(self.space, 1, patches).apply(marks)
        return marks.dat.data_ro > 0

    def _on_regions(self) -> Mask:
        """The vertices between a region that the case uses and the rest of the domain."""
        used = {name for on in named_places(self._case).values() for name in on}
        used |= {region for name in used for region in name.split(TO)}
        used |= {name for use in uses(self._case) for name in use.names}
        between = np.zeros(len(self.own), dtype=bool)
        for name in sorted(used & set(self.domain.places.regions)):
            inside, whole = (
                nodal_weights(self.space, self.domain.nodal_measure(on, self.space))
                for on in ([name], None)
            )
            between |= (inside > 0) & (inside < (1 - 1e-10) * whole)
        return between

    def _at_probes(self) -> Mask:
        """The vertices of each probe's cell. A probe in a cell at a free wall goes with that."""
        held, points = np.zeros(len(self.own), dtype=bool), self.domain.points
        for probe in measured(self._case).values():
            if probe.at and (site := self.domain.locate(probe.at)):
                corners = None
                if self.domain.comm.rank == site.owner:
                    corners = points[self.domain.mesh.coordinates.cell_node_map().values[site.cell]]
                held |= self._unless_free(self.domain.comm.bcast(corners, root=site.owner))
        return held

    def _unless_free(self, corners: Array) -> Mask:
        slack = 1e-9 * np.ptp(corners)
        found = np.any(
            [np.abs(self.own - corner).max(axis=1) < slack for corner in corners], axis=0
        )
        return found & (not on_any(self.domain.comm, (found & self.is_free).any()))

    @cached_property
    def _nodes_of_points(self) -> NDArray[np.int64]:
        """On a periodic mesh each cell has points of its own, so several stand for one vertex."""
        points = self.domain.mesh.coordinates.cell_node_map().values
        nodes = np.zeros(len(self.domain.points), dtype=np.int64)
        nodes[points] = self.space.cell_node_map().values
        return nodes


def _planes(facets: Array) -> Array:
    """For facets over (facet, corner, axis), rows of a unit normal and its product with them."""
    normals = np.linalg.svd(facets[:, 1:] - facets[:, :1])[2][:, -1]
    return np.column_stack([normals, np.einsum("fi,fi->f", normals, facets[:, 0])])


def _distinct(planes: Array, length: float) -> Array:
    """One row for each plane among some, until they are too many for a flat boundary."""
    units = np.append(np.ones(planes.shape[1] - 1), length)
    found = planes[:0]
    while len(planes) and len(found) <= MOST_PLANES:
        gaps = [np.abs((planes - sign * planes[0]) / units).max(axis=1) for sign in (1, -1)]
        found, planes = np.vstack([found, planes[0]]), planes[np.minimum(*gaps) > FLAT]
    return found
