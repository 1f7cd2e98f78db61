"""A slab across a duct, found from a point and a direction. Each rank looks at its own cells."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_any
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.nodal import nodal_weights
from thermoflow.elements.model.spaces import Spaces, function_with
from thermoflow.geometry.arrays import Mask, connected
from thermoflow.geometry.domain import Domain
from thermoflow.physics.base.step import SlabPlace

# In cells. Below the least, fluid would find a way between the nodes that hold it back.
USUAL_THICKNESS, LEAST_THICKNESS = 5, 2.5


@dataclass(frozen=True)
class MeshSlab:
    """`physics.base.step.Slab` says what each part means."""

    normal: tuple[float, ...]
    area: float
    free_area: float
    weight: fd.Function
    cover: fd.Function


class SlabFinder:
    """The cells and vertices of a mesh, by their heights above a plane through a point."""

    def __init__(
        self, domain: Domain, spaces: Spaces, workspace: Workspace, placement: SlabPlace
    ) -> None:
        self._placement, self._spaces = placement, spaces
        point, normal = list(placement.point), placement.normal
        if len(point) != domain.dimension:
            raise ValueError(f"at: give {domain.dimension} coordinates, as the mesh has")
        self._whole, domain = domain, domain.fluid
        if (site := domain.locate(point)) is None:
            box = " to ".join(str(corner.round(9).tolist()) for corner in domain.bounds)
            raise ValueError(
                f"at: {point} is outside the mesh, which lies within {box}; "
                "give a point in the duct, and check its unit"
            )
        self._domain, self._workspace, self._comm = domain, workspace, domain.comm
        self._vertices, self._cell_space = spaces((), "vertex"), spaces((), "uniform")
        self._in_fluid = self._cells_of_fluid()
        if on_any(self._comm, self._comm.rank == site.owner and not self._in_fluid[site.cell]):
            raise ValueError(f"at: {point} is in a solid; give a point in the duct")
        self._normal = np.divide(normal, np.linalg.norm(normal))
        self._cells = self._vertices.cell_node_map().values_with_halo
        # A vertex that lies in the plane counts as below it, whatever the round-off.
        self._origin = point + 1e-9 * np.ptp(domain.bounds, axis=0).max() * self._normal
        self._corners = domain.mesh.coordinates.cell_node_map().values_with_halo
        self._offsets = domain.points - self._origin
        self._heights = (self._offsets @ self._normal)[self._corners]

    def slab(self) -> MeshSlab:
        """It raises ValueError with a key and its problem. Collective."""
        section = self._section()
        extents = np.ptp(self._heights, axis=1)[: self._domain.own_cell_count][self._own(section)]
        total, count = self._comm.allreduce(np.array([extents.sum(), len(extents)]))
        cell, longest = total / count, self._comm.allreduce(extents.max(initial=0), op=MPI.MAX)
        half = (self._placement.thickness or USUAL_THICKNESS * cell) / 2
        if 2 * half < LEAST_THICKNESS * cell * (1 - 1e-6):
            raise ValueError(
                f"thickness: it is thinner than {LEAST_THICKNESS} of its cells, which are "
                f"{cell:.3g} long; give {USUAL_THICKNESS * cell:.3g}, or refine the mesh there"
            )
        offsets = self._domain.node_coordinates(self._vertices) - self._origin
        heights = offsets @ self._normal
        # Where the slab reaches into a chamber, it must not spread along that to other ducts.
        reach = self._across(self._offsets[self._corners[section]]).max(initial=0)
        reach = self._comm.allreduce(reach, op=MPI.MAX) + half
        depth = half + longest * (1 + 1e-6)
        near = self._joined_to(
            section, self._in_fluid & (np.abs(self._heights).min(axis=1) < depth)
        )
        inside = np.isin(np.arange(len(heights)), self._cells[near])
        inside &= (np.abs(heights) < depth) & (self._across(offsets) < reach)

        cover = function_with(self._vertices, inside.astype(float))
        behind = function_with(self._vertices, heights > 0)
        along = ufl.as_vector([fd.Constant(part) for part in self._normal])
        area = self._integral(cover * ufl.dot(ufl.grad(behind), along))
        bump = inside * (1 + np.cos(np.pi * np.clip(heights / half, -1, 1)))
        bump *= area / self._integral(function_with(self._vertices, bump))
        weight = function_with(self._vertices, bump)
        free_area = self._integral(weight * self._flat_profile())
        if not free_area > 0.1 * area:
            raise ValueError("at: the duct has hardly a node off its walls; refine the mesh there")
        return MeshSlab(tuple(self._normal), area, free_area, weight, cover)

    def _flat_profile(self) -> fd.Function:
        """1 at the velocity's nodes, but for those on the walls."""
        space, walls = self._spaces(), self._placement.walls
        solids = [name for name in walls if name in self._domain.solids]
        profile = function_with(space, 1.0)
        for on in filter(None, (solids, [name for name in walls if name not in solids])):
            nodes = self._whole.nodal_measure(on, space)
            profile.dat.data[nodal_weights(space, nodes, self._workspace.vector) > 0] = 0
        return profile

    def _cells_of_fluid(self) -> Mask:
        """Over this rank's own cells and its halo."""
        nodes = self._cell_space.cell_node_map().values_with_halo[:, 0]
        if not (solids := self._whole.solids):
            return np.ones(len(nodes), dtype=bool)
        return self._whole.indicator(solids).dat.data_ro_with_halos[nodes] == 0

    def _section(self) -> Mask:
        """The cells that the plane cuts, as far as they hang together with the one at the point."""
        cut = (self._heights.min(axis=1) < 0) & (self._heights.max(axis=1) > 0) & self._in_fluid
        gaps = np.full(len(cut), np.inf)
        gaps[cut] = np.linalg.norm(self._offsets[self._corners[cut]].mean(axis=1), axis=1)
        nearest = self._comm.allreduce(gaps.min(initial=np.inf), op=MPI.MIN)
        if nearest == np.inf:
            raise ValueError("at: it lies on the mesh's boundary; move it into the duct")
        section = self._joined_to(gaps == nearest, cut)
        for port in dict.fromkeys(self._placement.ports):
            facets = self._domain.simplices([port])
            heights = self._offsets[facets] @ self._normal
            crossed = facets[(heights.min(axis=1) < 0) & (heights.max(axis=1) > 0)]
            if on_any(self._comm, np.isin(crossed, self._corners[section]).any()):
                raise ValueError(
                    f"normal: the plane across it cuts the port '{port}', so it shuts nothing; "
                    "let it point along the duct, or move `at` away from that port"
                )
        return section

    def _joined_to(self, seeds: Mask, candidates: Mask) -> Mask:
        """The candidates that a path of others joins to a seed, on whichever ranks that runs."""
        chosen = self._cells[candidates]
        links = np.column_stack([chosen[:, :-1].ravel(), chosen[:, 1:].ravel()])
        pieces = connected(links, self._cells.max(initial=0) + 1)[self._cells[:, 0]]
        marks, found = fd.Function(self._cell_space), seeds & candidates
        nodes = self._cell_space.cell_node_map().values_with_halo[:, 0]
        while True:
            grown = candidates & np.isin(pieces, pieces[found])
            marks.dat.data_wo[self._own(nodes)] = self._own(grown)
            found = grown | (marks.dat.data_ro_with_halos[nodes] > 0)
            if not on_any(self._comm, (found != grown).any()):
                return found

    def _own(self, by_cell: np.ndarray) -> np.ndarray:
        return by_cell[: self._domain.own_cell_count]

    def _across(self, offsets: Array) -> Array:
        """The distance from the line along the normal."""
        return np.linalg.norm(offsets - (offsets @ self._normal)[..., None] * self._normal, axis=-1)

    def _integral(self, integrand: ufl.core.expr.Expr) -> float:
        return self._workspace.number(integrand * self._domain.measure(None, 3)).assemble()
