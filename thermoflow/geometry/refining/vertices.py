"""The vertices of a distributed mesh, and smooth values between those at which they are given."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.core.errors import CaseError
from thermoflow.core.exchange import Route, Stretches
from thermoflow.geometry.arrays import CELLS_AT_ONCE, Indices, Mask, Points, Seam, unwrapped

# The residual is judged after multigrid, so this is about the share by which moves may differ
# between two numbers of ranks.
TOLERANCE = 1e-11


class Vertices:
    """This rank's vertices: its own, and then those of its halo. They stay where they first were.

    Values are given at its own vertices unless it says otherwise. All methods are collective.
    """

    def __init__(self, mesh: fd.MeshGeometry, seams: Sequence[Seam], comm: MPI.Comm) -> None:
        self.comm, self.seams = comm, seams
        self.points = mesh.coordinates.dat.data_ro_with_halos.copy()
        self.cells = mesh.coordinates.cell_node_map().values
        self.own_count = len(mesh.coordinates.dat.data_ro)
        self.own_points = self.points[: self.own_count]
        self._stretches = Stretches(comm, self.own_count)
        numbers = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        numbers.dat.data_wo[:] = self._stretches.stretch
        self._numbers = numbers.dat.data_ro_with_halos.astype(np.int64)
        self._section = numbers.function_space().dm.getLocalSection()
        self._first_in_plex = mesh.topology_dm.getDepthStratum(0)[0]

    def from_plex(self, vertices: Indices) -> Indices:
        """Our numbers for vertices that are counted from the first of PETSc's mesh."""
        distinct, which = np.unique(vertices + self._first_in_plex, return_inverse=True)
        ours = np.array([self._section.getOffset(v) for v in distinct.tolist()], dtype=np.int64)
        return ours[which].reshape(vertices.shape)

    def corners(self, simplices: Indices) -> Points:
        """The corners of some cells or facets, which reach a seam's upper end where they should."""
        return unwrapped(self.points[simplices], self.seams)

    def with_halo(self, values: NDArray) -> NDArray:
        return np.concatenate(
            [values, self._stretches.fetch(values, self._numbers[self.own_count :])]
        )

    def at_owners(self, vertices: Indices, *values: NDArray) -> tuple[NDArray, ...]:
        """Send values at any vertices to their owners. Gives the own vertices, then what came."""
        numbers = self._numbers[vertices]
        route = Route(self.comm, self._stretches.owners(numbers))
        return route.send(numbers) - self._stretches.stretch.start, *map(route.send, values)

    def extended(self, moves: Points, free: Mask, simplices: Indices) -> Points:
        """Moves that are harmonic at the `free` vertices of some cells or facets.

        Each is the mean of its neighbours', weighted with the inverse square of their distance.
        So the vertices across a thin layer move as one.
        """
        held = self.with_halo(np.where(free[:, None], 0.0, moves))
        if not self.comm.allreduce(bool(held.any()), op=MPI.LOR):
            return held[: self.own_count]
        laplacian, is_free = self._laplacian(simplices), self.with_halo(free)
        loads = np.zeros_like(moves)
        partial = -(laplacian @ held) * is_free[:, None]
        loaded = np.flatnonzero(partial.any(axis=1))
        np.add.at(loads, *self.at_owners(loaded, partial[loaded]))
        matrix, unknowns = self._matrix(laplacian, is_free), Stretches(self.comm, int(free.sum()))
        result = held[: self.own_count]
        if unknowns.size:
            result[free] = np.column_stack(list(_solutions(matrix, loads[free].T)))
        matrix.destroy()
        return result

    def _laplacian(self, simplices: Indices) -> sparse.csr_array:
        """This rank's part of it, over all its vertices."""
        shape = (len(self.points),) * 2
        starts, ends = np.array(list(combinations(range(simplices.shape[1]), 2))).T
        links = sparse.csr_array(shape)
        for first in range(0, len(simplices), CELLS_AT_ONCE):
            some = simplices[first : first + CELLS_AT_ONCE]
            corners = self.corners(some)
            weights = 1 / ((corners[:, starts] - corners[:, ends]) ** 2).sum(axis=2)
            places = some[:, starts].ravel(), some[:, ends].ravel()
            links += sparse.csr_array((weights.ravel(), places), shape=shape)
        links += links.T
        # The slight excess leaves at rest a closed surface on which nothing is held.
        return sparse.csr_array(sparse.diags_array((1 + 1e-9) * links.sum(axis=1)) - links)

    def _matrix(self, laplacian: sparse.csr_array, is_free: Mask) -> PETSc.Mat:
        """The sum of all ranks' parts, between the free vertices."""
        free = is_free[: self.own_count]
        count = int(free.sum())
        numbers = np.full(self.own_count, -1)  # PETSc skips negative rows and columns.
        numbers[free] = Stretches(self.comm, count).stretch
        numbers = self.with_halo(numbers).astype(PETSc.IntType)
        entries = laplacian.tocoo()
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(((count, None), (count, None)))
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(numbers[entries.row], numbers[entries.col])
        matrix.setValuesCOO(entries.data, PETSc.InsertMode.ADD_VALUES)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix


def _solutions(matrix: PETSc.Mat, loads: Points) -> Iterator[Points]:
    """Those for each of some loads, by conjugate gradients with algebraic multigrid."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType(PETSc.KSP.Type.CG)
    solver.setTolerances(rtol=TOLERANCE, max_it=5000)
    solver.pc.setType(PETSc.PC.Type.GAMG)
    solution, right = matrix.createVecs()
    try:
        for load in loads:
            right.array[:] = load
            solver.solve(right, solution)
            if solver.getConvergedReason() < 0:
                raise CaseError(
                    "mesh.refine: the cells within cannot be made to follow the boundary; "
                    "remove the mesh's slivers, or use mesh.refinement instead"
                )
            yield solution.array_r.copy()
    finally:
        for item in (solver, solution, right):
            item.destroy()
