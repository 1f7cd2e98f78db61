"""What a shape's values mean: displacements of the walls' vertices, or of a lattice of splines."""

from functools import cached_property
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from thermoflow.core.arrays import Array
from thermoflow.elements.controls.shape.elasticity import Elasticity
from thermoflow.elements.controls.shape.vertices import FreeVertices

DEGREE = 3
# Control points that hardly move the walls are held by this share of the largest stiffness.
SLACK = 1e-4


class Freedoms(Protocol):
    """A linear map from this rank's flat values to vectors at its vertices. All is collective."""

    places: Array
    """The coordinate at rest that each value adds to."""

    def to_walls(self, values: Array) -> Array: ...

    def from_walls(self, forces: Array) -> Array:
        """The transpose of `to_walls`."""

    def give_way(self, forces: Array) -> Array:
        """The inverse of the elastic metric."""


class WallVertices:
    """Each of some vertices has a displacement of its own."""

    def __init__(
        self, vertices: FreeVertices, elasticity: Elasticity, nodes: NDArray[np.int64]
    ) -> None:
        self._vertices, self._elasticity, self._nodes = vertices, elasticity, nodes
        self.places = vertices.own[nodes].ravel()

    def to_walls(self, values: Array) -> Array:
        wall = np.zeros_like(self._vertices.own)
        wall[self._nodes] = values.reshape(-1, wall.shape[1])
        return self._vertices.projected(wall)

    def from_walls(self, forces: Array) -> Array:
        return self._vertices.projected(forces)[self._nodes].ravel()

    def give_way(self, forces: Array) -> Array:
        return self.from_walls(self._elasticity.give_way(self.to_walls(forces)))


class SplineLattice:
    """Free-form deformation, after Sederberg and Parry (1986), on the box around the free walls.

    Rank 0 owns the displacements of the control points. Their effect fades toward the fixed
    boundaries, and across any mirror toward that, so the walls stay smooth up to their rim.
    Each point of a wall stays within the hull of the control points.
    """

    def __init__(self, vertices: FreeVertices, elasticity: Elasticity, counts: list[int]) -> None:
        self._vertices, self._elasticity, self._comm = vertices, elasticity, vertices.domain.comm
        self._free = np.flatnonzero(vertices.is_free)
        points, spans = vertices.own[self._free], np.ptp(vertices.bounds, axis=0)
        self._fading_length = float((spans / counts).max()) / 2
        self._basis, centres = sparse.csr_array(np.ones((len(points), 1))), []
        for coordinates, ends, count in zip(points.T, vertices.bounds.T, counts, strict=True):
            if np.ptp(ends) < 1e-9 * vertices.extent:  # The walls are flat across this axis.
                along, own = np.full((len(points), count), 1 / count), np.full(count, ends[0])
            else:
                along, own = _splines(coordinates, ends, count)
            self._basis = _row_products(self._basis, sparse.csr_array(along))
            centres.append(own)
        places = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).ravel()
        self._count, self.places = places.size, places[: places.size * (self._comm.rank == 0)]

    def to_walls(self, values: Array) -> Array:
        return self._moved_by(self._comm.bcast(values))

    def from_walls(self, forces: Array) -> Array:
        on_walls = self._vertices.projected(forces)[self._free]
        shares = self._basis.T @ np.einsum("nji,nj->ni", self._fading, on_walls)
        return self._comm.allreduce(shares.ravel())[: self.places.size]

    def give_way(self, forces: Array) -> Array:
        factors = self._factors
        return linalg.cho_solve(factors, forces) if factors else forces

    def _moved_by(self, values: Array) -> Array:
        wall = np.zeros_like(self._vertices.own)
        moves = self._basis @ values.reshape(-1, wall.shape[1])
        wall[self._free] = np.einsum("nij,nj->ni", self._fading, moves)
        return self._vertices.projected(wall)

    @cached_property
    def _factors(self) -> tuple[Array, bool] | None:
        """On rank 0, those of the metric. Each value that moves a wall costs one solve."""
        metric = np.zeros((self._count, self.places.size))
        reaches = self._comm.allreduce(self._basis.sum(axis=0)) > 0
        for index in np.flatnonzero(np.repeat(reaches, self._vertices.domain.dimension)):
            wall = self._moved_by(np.eye(1, self._count, int(index)))
            metric[index] = self.from_walls(self._elasticity.resist(wall))
        if not metric.size:
            return None
        return linalg.cho_factor(metric + SLACK * metric.diagonal().max() * np.eye(self._count))

    @cached_property
    def _fading(self) -> Array:
        """For each free vertex, the matrix that turns the splines' value into its displacement."""
        vertices = self._vertices
        identity = np.eye(vertices.domain.dimension)
        fading = self._distance_from_fixed()[self._free, None, None] ** 2 * identity
        for mirror in vertices.mirrors:
            depths = mirror.offset - vertices.own[self._free] @ mirror.normal
            held = 1 - np.tanh(depths / self._fading_length)
            fading = fading @ (identity - held[:, None, None] * np.outer(*[mirror.normal] * 2))
        return fading

    def _distance_from_fixed(self) -> Array:
        """A smooth f that is 0 on the fixed boundaries and soon 1:  f - length^2 Lap f = 1."""
        vertices, found = self._vertices, fd.Function(self._vertices.space)
        trial, test = fd.TrialFunction(vertices.space), fd.TestFunction(vertices.space)
        if not vertices.fixed_patches:
            return np.ones(len(vertices.own))
        slopes = fd.Constant(self._fading_length**2) * ufl.dot(ufl.grad(trial), ufl.grad(test))
        measure = vertices.domain.measure(None, 2)
        fd.solve(
            (trial * test + slopes) * measure == test * measure,
            found,
            bcs=fd.DirichletBC(vertices.space, 0, vertices.fixed_patches),
            solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-13, "pc_type": "gamg"},
        )
        return found.dat.data_ro.clip(0, 1)


def _splines(coordinates: Array, ends: Array, count: int) -> tuple[Array, Array]:
    """The values of so many clamped B-splines at some coordinates, and their control points."""
    degree = min(DEGREE, count - 1)
    knots = np.pad(np.linspace(ends[0], ends[1], count - degree + 1), degree, mode="edge")
    values = BSpline(knots, np.eye(count), degree)(coordinates.clip(*ends))
    return values, np.array([knots[k + 1 : k + 1 + degree].mean() for k in range(count)])


def _row_products(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Each row is the Kronecker product of the two matrices' rows."""
    stretched = sparse.kron(first, np.ones((1, second.shape[1])), format="csr")
    repeated = sparse.kron(np.ones((1, first.shape[1])), second, format="csr")
    return sparse.csr_array(stretched.multiply(repeated))
