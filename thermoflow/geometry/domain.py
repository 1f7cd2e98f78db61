"""The distributed mesh, and integration over its named parts."""

from collections.abc import Sequence
from itertools import combinations

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from thermoflow.case.loader import CaseFile
from thermoflow.case.places import DOMAIN, Places
from thermoflow.errors import CaseError
from thermoflow.geometry.arrays import MeshArrays, number_patches
from thermoflow.geometry.shapes import build_shape
from thermoflow.parallel import on_root

On = Sequence[str] | None


class Rule(QuadratureRule):
    """Points and weights on the reference cell, with the signature that keys kernel caches."""

    def __init__(self, points: ArrayLike, weights: ArrayLike) -> None:
        super().__init__(PointSet(np.array(points)), weights)
        self.ufl_signature = repr((np.array(points).tolist(), self.weights.tolist()))


class Domain:
    """A case's mesh. `on` is a list of boundary names, or of region names; None is everywhere."""

    def __init__(self, source: CaseFile, comm: MPI.Comm) -> None:
        self.comm = comm
        arrays = on_root(comm, lambda: _arrays(source))
        self.dimension: int = comm.bcast(arrays.points.shape[1] if arrays else None)
        cells, points = (arrays.cells, arrays.points) if arrays else (None, None)
        plex = plex_from_cell_list(self.dimension, cells, points, comm)
        plex.createLabel(FACE_SETS_LABEL)
        plex.createLabel(CELL_SETS_LABEL)
        self.places: Places = comm.bcast(_label(plex, arrays) if arrays else None)
        self.bounds = comm.bcast(
            None if points is None else np.array([points.min(0), points.max(0)])
        )
        self.cell_count: int = comm.bcast(None if cells is None else len(cells))
        if self.cell_count < comm.size:
            raise CaseError(f"mesh: {self.cell_count} cells are too few for {comm.size} ranks")
        self.mesh = fd.Mesh(plex, comm=comm)
        self._arrays = arrays

    def simplices(self, on: Sequence[str]) -> NDArray[np.float64]:
        """The corners of each facet or cell of some places. Only rank 0 may ask."""
        arrays = self._arrays
        assert arrays
        if DOMAIN in on:
            return arrays.points[arrays.cells]
        boundary = self.places.is_boundary(on)
        items, masks = (
            (arrays.facets, arrays.boundaries) if boundary else (arrays.cells, arrays.regions)
        )
        return arrays.points[items[np.any([masks[name] for name in on], axis=0)]]

    def measure(self, on: On, degree: int) -> ufl.Measure:
        return self._measure(on)(degree=degree)

    def nodal_measure(self, on: On) -> ufl.Measure:
        """Quadrature with equal weights at the nodes of quadratic elements.

        Under it the mass matrix is diagonal, so interpolation is a weak form like any other:
        the integral of (u - g) v vanishes for all v when u equals g at the nodes. That gives
        Dirichlet data the facet normal, and derivatives from the same code as all other terms.
        """
        cell = ufc_simplex(self.dimension - self.places.is_boundary(on))
        vertices = np.array(cell.get_vertices())
        points = [*vertices, *((a + b) / 2 for a, b in combinations(vertices, 2))]
        weights = np.full(len(points), cell.volume() / len(points))
        return self._measure(on)(scheme=Rule(points, weights))

    def point_integral(self, value: ufl.core.expr.Expr, point: Sequence[float]) -> ufl.Form | None:
        """A value at a point, as a one-point quadrature on its cell; None if it is outside."""
        coordinates = self.mesh.coordinates
        owned = coordinates.cell_node_map().values
        corners = coordinates.dat.data_ro_with_halos[owned]
        jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        # The nudge picks the same cell on any number of ranks when the point is on a facet.
        nudge = 1e-10 * np.ptp(self.bounds, axis=0) * np.sqrt([2, 3, 5])[: self.dimension]
        nudged = np.linalg.solve(jacobians, (point + nudge - corners[:, 0])[..., None])[..., 0]
        depth = np.append(np.minimum(nudged.min(axis=1), 1 - nudged.sum(axis=1)), -np.inf)
        cell = depth.argmax()
        deepest, owner = self.comm.allreduce((depth[cell], self.comm.rank), op=MPI.MAXLOC)
        # A point on a curved wall can lie a little outside its straight-sided cells.
        if deepest < -0.1:
            return None
        weight = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        values, reference = weight.dat.data_wo, None
        if self.comm.rank == owner:
            values[weight.cell_node_map().values[cell]] = 1 / abs(np.linalg.det(jacobians[cell]))
            reference = np.linalg.solve(jacobians[cell], point - corners[cell, 0])
        rule = Rule([self.comm.bcast(reference, root=owner)], [1.0])
        return ufl.conditional(weight > 0, weight * value, 0) * self._measure(None)(scheme=rule)

    def _measure(self, on: On) -> ufl.Measure:
        if not on or DOMAIN in on:
            return ufl.Measure("dx", domain=self.mesh)
        kind = "ds" if self.places.is_boundary(on) else "dx"
        patches = tuple(sorted(self.places.patches(on)))
        return ufl.Measure(kind, domain=self.mesh, subdomain_id=patches)


def _arrays(source: CaseFile) -> MeshArrays:
    settings = source.case.mesh
    if settings.file is None:
        arrays = build_shape(settings)
    else:
        from thermoflow.geometry.gmsh_files import read_gmsh  # Gmsh is slow to load.

        arrays = read_gmsh(source.resolve(settings.file), settings.spacing)
    arrays.name_by_position(settings.boundaries, source.case.parameters)
    return arrays


def _label(plex: fd.PETSc.DMPlex, arrays: MeshArrays) -> Places:
    """Mark the patches on the undistributed mesh, whose cells and vertices are in array order."""
    first_vertex, _ = plex.getDepthStratum(0)
    patches, boundaries = number_patches(arrays.boundaries, first=1)
    for vertices, patch in zip((arrays.facets + first_vertex).tolist(), patches, strict=True):
        plex.setLabelValue(FACE_SETS_LABEL, plex.getFullJoin(vertices)[0], patch)
    regions: dict[str, frozenset[int]] = {}
    if arrays.regions:
        patches, regions = number_patches(arrays.regions, first=patches.max() + 1)
        for cell, patch in enumerate(patches):
            plex.setLabelValue(CELL_SETS_LABEL, cell, patch)
    regions = {name: each for name, each in regions.items() if name not in (DOMAIN, *boundaries)}
    return Places(arrays.points.shape[1], boundaries, regions)
