"""The distributed mesh, and integration over its named parts."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Expr

from thermoflow.case.checks.places import Interface
from thermoflow.case.loader import CaseFile
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.spaces import holds_one_number, node_degree
from thermoflow.geometry.arrays import CELLS_AT_ONCE, Indices, Seam, unwrapped, wrapped
from thermoflow.geometry.cache import obtain_mesh
from thermoflow.geometry.plex import Facts
from thermoflow.geometry.quadrature import Rule, nodal_rule, symmetric_sextic_rule
from thermoflow.geometry.refining.fine_mesh import FineMesh, refined
from thermoflow.geometry.regions import MeshRegions, OneSided
from thermoflow.geometry.solids import part_by_solids, places_in_fluid
from thermoflow.geometry.soundness import quality
from thermoflow.geometry.sources import wants_clusters
from thermoflow.internals.backend import Entities, backend
from thermoflow.language.names import DOMAIN
from thermoflow.linalg.ordering import number_nodes
from thermoflow.linalg.petsc_options import global_option
from thermoflow.physics.base.feature import solid_regions
from thermoflow.physics.terms.stabilisation import offset_from_centre

On = Sequence[str] | None
# Firedrake's quadrilateral has the corners (0, 0), (0, 1), (1, 0) and (1, 1).
_SQUARE_SIDES = np.array([[0, 1], [2, 3], [0, 2], [1, 3]])
_SQUARE_HALVES = np.array([[0, 1, 3], [0, 2, 3]])


@dataclass(frozen=True)
class Revolved:
    """A measure on the plane, as one on the body that the plane sweeps out about the x axis."""

    measure: ufl.Measure | OneSided
    radius: Expr

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        return 2 * math.pi * self.radius * integrand * self.measure


Measure: TypeAlias = ufl.Measure | OneSided | Revolved


@dataclass(frozen=True, eq=False)
class Site:
    """A point, the rank that owns its cell, and that cell's number there."""

    point: Sequence[float]
    owner: int
    cell: int
    reference: Array
    """The point's coordinates on the reference cell."""
    determinant: float
    """That of the map from the reference cell, at the point and without its sign."""


class Domain:
    """A case's mesh. `on` is a list of boundary names, or of region names; None is everywhere.

    `measure`, `nodal_measure` and `size` take the names of interfaces too.
    """

    def __init__(
        self, source: CaseFile, comm: MPI.Comm, check_size: Callable[[int, int], None] | None = None
    ) -> None:
        """`check_size` gets the dimension and the number of cells, before those are made."""
        self.comm = comm
        given = obtain_mesh(source, comm)
        self.facts, self.cell_count = given.facts, given.final_cell_count
        self.solids = solid_regions(source.case)
        self.places, self._fluid_cells = part_by_solids(
            given.plex, self.facts.places, self.solids, comm
        )
        self._cells: tuple[int, ...] | None = None
        """The patches that make up "everywhere", unless that is the whole mesh."""
        self.dimension = self.places.dimension
        if check_size:
            check_size(self.dimension, self.cell_count)
        if self.cell_count < comm.size:
            raise CaseError(f"mesh: {self.cell_count} cells are too few for {comm.size} ranks")
        reorder = not (self.facts.clustered and wants_clusters(source.case))
        # Otherwise the higher rank owns every node that two share, and the lower one waits for it.
        with global_option("dm_plex_partition_balance", True):
            if given.splits:
                fine = refined(given, reorder, comm)
            else:
                fine = FineMesh(fd.Mesh(given.plex, reorder=reorder, comm=comm))
        self.mesh, self._unfitted = _in_shape(fine, self.facts.seams)
        self.quadrilateral: bool = not self.mesh.ufl_cell().is_simplex
        if given.splits:
            self.facts = self._fine_facts(fine.notes)
        self.bounds = np.array(self.facts.bounds)
        self.regions = MeshRegions(self.mesh, self.places)
        # On a grid, the side of the square or cube that the cell was cut from.
        self.cell_size = abs(ufl.JacobianDeterminant(self.mesh)) ** (1 / self.dimension)
        self.radius: Expr | None = None
        if source.case.mesh.axisymmetric:
            self.radius = fd.SpatialCoordinate(self.mesh)[1]
        flow, controls = source.case.flow, source.case.controls.values()
        self._split_cells = (flow is not None and flow.elements == "p1_iso_p2") or any(
            control.element == "linear" for control in controls
        )

    @cached_property
    def fluid(self) -> "Domain":
        """The same mesh, on which every place means its part outside the solids."""
        if self._fluid_cells is None:
            return self
        part = copy.copy(self)
        part.places = places_in_fluid(self.places, self._fluid_cells)
        part._cells, part._fluid_cells = tuple(sorted(self._fluid_cells)), None
        return part

    def restricted(self, measure: Measure) -> Measure:
        """A measure over all cells of the mesh, as one over the cells of this domain."""
        if self._cells is None:
            return measure
        if isinstance(measure, Revolved):
            return replace(measure, measure=self.restricted(measure.measure))
        assert isinstance(measure, ufl.Measure)
        return measure.reconstruct(subdomain_id=self._cells)

    def own_cells(self) -> Indices:
        """The numbers of this rank's own cells in this domain. Collective."""
        if self._cells is None:
            return np.arange(self.own_cell_count)
        return backend().own_cells(self.mesh, self._cells)

    def simplices(self, on: On) -> NDArray[np.int64]:
        """The vertices of this rank's own facets or cells in some places, as nodes of `points`.

        A quadrilateral gives two triangles, cut along the diagonal from its lowest corner in x + y.
        Collective.
        """
        cells = self.mesh.coordinates.cell_node_map().values
        patches = tuple(sorted(self.places.patches(on or ())))
        if not self.places.is_boundary(on):
            if on and DOMAIN not in on:
                cells = cells[backend().own_cells(self.mesh, patches)]
            elif self._cells:
                cells = cells[self.own_cells()]
            if not self.quadrilateral:
                return cells
            lowest = (self.points[cells] @ [1, 1 + 1e-6]).argmin(axis=1)
            cells = np.take_along_axis(cells, np.arange(4) ^ lowest[:, None], axis=1)
            return cells[:, _SQUARE_HALVES].reshape(-1, 3)
        return self._facets(*backend().own_facets(self.mesh, patches))

    def interface_simplices(self, interface: Interface) -> NDArray[np.int64]:
        """As `simplices`, for the facets of an interface whose near cells this rank owns."""
        return self._facets(*self.regions.own_sides(interface))

    def _facets(self, owners: NDArray, sides: NDArray) -> NDArray[np.int64]:
        """The vertices of one side of each of some cells."""
        cells = self.mesh.coordinates.cell_node_map().values[owners]
        if self.quadrilateral:
            return np.take_along_axis(cells, _SQUARE_SIDES[sides], axis=1)
        # Facet k of a simplex is the one that lacks its vertex k.
        kept = np.arange(self.dimension + 1) != sides[:, None]
        return cells[kept].reshape(-1, self.dimension)

    def corners_in_turn(self) -> Iterator[tuple[slice, Array]]:
        """Stretches of this rank's own cells, with their corners over (cell, corner, axis)."""
        cells, points = self.mesh.coordinates.cell_node_map().values, self.points
        stretches = (slice(k, k + CELLS_AT_ONCE) for k in range(0, len(cells) or 1, CELLS_AT_ONCE))
        return ((stretch, points[cells[stretch]]) for stretch in stretches)

    @property
    def own_cell_count(self) -> int:
        """The number of this rank's own cells, which come before those of its halo."""
        return len(self.mesh.coordinates.cell_node_map().values)

    @property
    def points(self) -> Array:
        """The vertices of this rank's cells. Collective."""
        return self.mesh.coordinates.dat.data_ro_with_halos

    def node_coordinates(self, space: fd.FunctionSpace) -> Array:
        """The positions of this rank's own nodes. Those on a periodic seam lie at its lower end."""
        if holds_one_number(space):  # It lies nowhere in particular, and rank 0 owns it.
            return self.bounds[: self.comm.rank == 0]
        return self._at_nodes(fd.SpatialCoordinate(self.mesh), space)

    def node_numbers(self, space: fd.FunctionSpace, nodes: Indices | None = None) -> Indices:
        """Numbers for this rank's own nodes, or for some, that no partition changes. Collective.

        They go by position. Fitting a refined mesh to its true shape leaves round-off that depends
        on the partition, so there they go by the position before that.
        """
        if self._unfitted is None or holds_one_number(space):
            bounds, points = self.bounds, self.node_coordinates(space)
        else:
            bounds = self._bounds_of(self._unfitted.dat.data_ro)
            points = self._at_nodes(self._unfitted, space)
        return number_nodes(self.comm, bounds, points if nodes is None else points[nodes])

    def indicator(self, regions: Sequence[str]) -> fd.Function:
        """1 in the cells of some regions, and 0 in all others. Collective."""
        return self.regions.indicator(self.places.patches(regions))

    def outside_solids(self, value: Expr) -> Expr:
        """A value in the fluid, and 0 in the solids. Collective."""
        return (1 - self.indicator(self.solids)) * value if self.solids else value

    def measure(self, on: On, degree: int) -> Measure:
        if on and self.places.is_interface(on):
            return self.interface_measure(self.places.interfaces(on), degree)
        measure = self.plain_measure(on)
        whole_tetrahedra = self.dimension == 3 and not self._split_cells
        if degree == 6 and whole_tetrahedra and measure.integral_type() == "cell":
            return _with_rule(measure, symmetric_sextic_rule())
        return self._of_degree(measure, degree)

    def boundary_measure(self, patches: frozenset[int], degree: int) -> Measure:
        return self._of_degree(ufl.Measure("ds", self.mesh, tuple(sorted(patches))), degree)

    def interface_measure(self, interfaces: Sequence[Interface], degree: int) -> Measure:
        return self._of_degree(partial(self.regions.measure, interfaces), degree)

    def _of_degree(self, measure: Callable[..., ufl.Measure | OneSided], degree: int) -> Measure:
        if self.radius is None:
            return measure(degree=degree)
        return Revolved(measure(degree=degree + 1), self.radius)

    def slope(self, value: Expr, on: On) -> Expr:
        """The gradient, or on boundaries its part along them."""
        if not self.places.is_boundary(on):
            return ufl.grad(value)
        normal = fd.FacetNormal(self.mesh)
        return ufl.dot(ufl.grad(value), ufl.Identity(self.dimension) - ufl.outer(normal, normal))

    def size(self, on: On) -> float:
        """The length, area or volume."""
        if self.places.is_interface(on):
            return float(fd.assemble(1 * self.measure(on, 1)))
        corners, sizes = self._pieces(on)
        if self.radius is not None:
            sizes *= 2 * math.pi * corners[..., 1].mean(axis=1)
        return float(self.comm.allreduce(sizes.sum()))

    def centre(self, on: On) -> Array:
        """The centroid; of an axisymmetric mesh, that in its plane."""
        corners, sizes = self._pieces(on)
        return self.comm.allreduce(sizes @ corners.mean(axis=1)) / self.comm.allreduce(sizes.sum())

    def bounds_of(self, on: On) -> Array:
        """The lower and upper corner of the box around some places."""
        return self._bounds_of(self.points[self.simplices(on).ravel()])

    def width(self, on: Sequence[str]) -> float:
        """A length as large as some boundaries are across."""
        return self.size(on) ** (1 if self.dimension == 2 and self.radius is None else 0.5)

    def nodal_measure(self, on: On, space: fd.FunctionSpace) -> ufl.Measure:
        """Quadrature with equal weights at the nodes of a space.

        Under it the mass matrix is diagonal, so interpolation is a weak form like any other:
        the integral of (u - g) v vanishes for all v when u equals g at the nodes. That gives
        Dirichlet data the facet normal, and derivatives from the same code as all other terms.
        """
        if on and self.places.is_interface(on):
            return self.regions.nodal_measure(self.places.interfaces(on), space)
        dimension = self.dimension - self.places.is_boundary(on)
        rule = nodal_rule(dimension, node_degree(space), self.quadrilateral and dimension == 2)
        return _with_rule(self.plain_measure(on), rule)

    def lumped_measure(self) -> Measure:
        """Quadrature at the vertices. Each has its cell's radius, so those on an axis count too."""
        rule = nodal_rule(self.dimension, 1, self.quadrilateral)
        measure = _with_rule(self.plain_measure(None), rule)
        if self.radius is None:
            return measure
        return Revolved(measure, self.radius - offset_from_centre(self.mesh, 2)[1])

    def locate(self, point: Sequence[float]) -> Site | None:
        """Where a point lies; None if that is outside the mesh. Collective."""
        lowest, highest = self._surroundings
        near = np.flatnonzero(((lowest <= point) & (point <= highest)).all(axis=1))
        corners = self.points[self.mesh.coordinates.cell_node_map().values[near]]
        # The nudge picks the same cell on any number of ranks when the point is on a facet.
        nudge = 1e-10 * np.ptp(self.bounds, axis=0) * np.sqrt([2, 3, 5])[: self.dimension]
        nudged, _ = _chart(corners, point + nudge)
        reach = nudged.max(axis=1) if self.quadrilateral else nudged.sum(axis=1)
        depth = np.append(np.minimum(nudged.min(axis=1), 1 - reach), -np.inf)
        best = depth.argmax()
        deepest, owner = self.comm.allreduce((depth[best], self.comm.rank), op=MPI.MAXLOC)
        # A point on a curved wall can lie a little outside its straight-sided cells.
        if deepest < -0.1:
            return None
        site = None
        if self.comm.rank == owner:
            (reference,), (jacobian,) = _chart(corners[[best]], np.array(point))
            site = Site(point, owner, int(near[best]), reference, abs(np.linalg.det(jacobian)))
        return self.comm.bcast(site, root=owner)

    def point_integral(self, value: Expr, point: Sequence[float]) -> ufl.Form | None:
        """A value at a point, as a one-point quadrature on its cell; None if it is outside."""
        if (site := self.locate(point)) is None:
            return None
        weight = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        values = weight.dat.data_wo
        if self.comm.rank == site.owner:
            values[weight.cell_node_map().values[site.cell]] = 1 / site.determinant
        measure = _with_rule(self.plain_measure(None), Rule([site.reference], [1.0]))
        return ufl.conditional(weight > 0, weight * value, 0) * measure

    def entities(self, on: Sequence[str]) -> Entities:
        """The facets of some boundaries, or the cells of some regions."""
        patches = tuple(sorted(self.places.patches(on)))
        return backend().entities(self.mesh, patches, facets=self.places.is_boundary(on))

    def _at_nodes(self, position: Expr, space: fd.FunctionSpace) -> Array:
        element = space.ufl_element().sub_elements[0] if space.shape else space.ufl_element()
        positions = fd.Function(fd.VectorFunctionSpace(self.mesh, element))
        positions.interpolate(position)
        return wrapped(positions.dat.data_ro, self.facts.seams)

    def _bounds_of(self, points: Array) -> Array:
        """The lower and upper corner of the box around all ranks' points."""
        extremes = np.array([(sign * points).max(axis=0, initial=-np.inf) for sign in (-1, 1)])
        self.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        return extremes * [[-1], [1]]

    def _fine_facts(self, notes: list[str]) -> Facts:
        """The facts of the refined mesh, in place of those of the coarse one."""
        points, simplices = self.points, self.simplices(None)
        stretches = np.array_split(simplices, len(simplices) // CELLS_AT_ONCE + 1)
        ratios = np.concatenate([quality(points[stretch]) for stretch in stretches])
        return replace(
            self.facts,
            bounds=self._bounds_of(points).tolist(),
            cell_count=self.cell_count,
            worst_quality=float(self.comm.allreduce(ratios.min(initial=1), op=MPI.MIN)),
            mean_quality=float(
                self.comm.allreduce(ratios.sum()) / self.comm.allreduce(len(ratios))
            ),
            notes=[*self.facts.notes, *notes],
        )

    @cached_property
    def _surroundings(self) -> NDArray[np.float32]:
        """The lower and upper corners of a box around each of this rank's cells, with a margin."""
        boxes = np.empty((2, self.own_cell_count, self.dimension), dtype=np.float32)
        for stretch, corners in self.corners_in_turn():
            lowest, highest = corners.min(axis=1), corners.max(axis=1)
            margin = (highest - lowest) / 2 + np.finfo(np.float32).eps * np.abs(highest)
            boxes[:, stretch] = lowest - margin, highest + margin
        return boxes

    def _pieces(self, on: On) -> tuple[Array, Array]:
        """The corners and the sizes of this rank's facets or cells."""
        corners = self.points[self.simplices(on)]
        edges = corners[:, 1:] - corners[:, :1]
        squares = np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))
        return corners, np.sqrt(squares) / math.factorial(edges.shape[1])

    def plain_measure(self, on: On) -> ufl.Measure:
        """The measure of some places in the mesh's own plane, with no rule of quadrature."""
        if not on or DOMAIN in on:
            return ufl.Measure("dx", domain=self.mesh, subdomain_id=self._cells or "everywhere")
        kind = "ds" if self.places.is_boundary(on) else "dx"
        patches = tuple(sorted(self.places.patches(on)))
        return ufl.Measure(kind, domain=self.mesh, subdomain_id=patches)


def _in_shape(fine: FineMesh, seams: list[Seam]) -> tuple[fd.MeshGeometry, fd.Function | None]:
    """The mesh with its vertices in their places, and its former coordinates if they moved."""
    mesh, former = fine.mesh, None
    if fine.places is not None:
        former = (_unrolled(mesh, seams) if seams else mesh.coordinates).dat.data_ro.copy()
        mesh.coordinates.dat.data_wo[:] = fine.places
    if seams:
        mesh = fd.Mesh(_unrolled(mesh, seams))
    if former is None:
        return mesh, None
    unfitted = fd.Function(mesh.coordinates.function_space())
    unfitted.dat.data_wo[:] = former
    return mesh, unfitted


def _unrolled(mesh: fd.MeshGeometry, seams: list[Seam]) -> fd.Function:
    """Coordinates in which cells have corners of their own, and so reach a seam's upper end."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.VectorFunctionSpace(mesh, family, 1, variant="equispaced")
    coordinates, vertices = fd.Function(space), mesh.coordinates.dat.data_ro_with_halos
    points = coordinates.dat.data_wo_with_halos
    all_nodes, all_corners = (
        f.cell_node_map().values_with_halo for f in (coordinates, mesh.coordinates)
    )
    for first in range(0, len(all_nodes), CELLS_AT_ONCE):
        corners = vertices[all_corners[first : first + CELLS_AT_ONCE]]
        points[all_nodes[first : first + CELLS_AT_ONCE]] = unwrapped(corners, seams)
    return coordinates


def _chart(corners: Array, point: Array) -> tuple[NDArray, NDArray]:
    """A point's reference coordinates in each of some cells, and their Jacobians there."""
    origin, edges = corners[:, 0], (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    if edges.shape[1] == edges.shape[2]:
        return np.linalg.solve(edges, (point - origin)[..., None])[..., 0], edges
    up, across, diagonal = edges.transpose(2, 0, 1)
    twist, reference = diagonal - up - across, np.full((len(corners), 2), 0.5)
    for _ in range(12):  # Newton's method, from within the cell, where the map can be inverted.
        a, b = reference.clip(0, 1).T[..., None]
        jacobians = np.stack([across + b * twist, up + a * twist], axis=2)
        miss = point - origin - a * across - b * up - a * b * twist
        reference = np.hstack([a, b]) + np.linalg.solve(jacobians, miss[..., None])[..., 0]
    return reference, jacobians


def _with_rule(measure: ufl.Measure, rule: Rule) -> ufl.Measure:
    """A measure with our own rule. The degree is unused, but keeps TSFC from estimating one."""
    return measure(scheme=rule, degree=1)
