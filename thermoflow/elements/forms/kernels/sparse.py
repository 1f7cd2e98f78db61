"""Matrices on a scalar space, into whose storage kernels add without searching for entries."""

from itertools import pairwise

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.internals.backend import backend


class Sparsity:
    """Where the entries of such matrices lie in one array.

    First come this rank's rows in its own columns, then those rows in other ranks' columns, and
    last what its cells add to other ranks' rows. The first two are PETSc's own storage.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        self.space, self.comm = space, space.mesh().comm
        numbering, (self._first, self._end) = backend().numbering(space)
        self.size, numbers = self._end - self._first, numbering.indices
        nodes = space.cell_node_map().values
        local = _couplings(nodes, len(numbers))
        rows = np.repeat(np.arange(len(numbers), dtype=np.int32), np.diff(local.indptr))
        owned = local.indptr[self.size]
        rows, columns = numbers[rows], numbers[local.indices]

        ends = np.array(self.comm.allgather(self._end))
        owners = np.searchsorted(ends, rows[owned:], side="right")
        pairs = np.column_stack([rows[owned:], columns[owned:]])
        received = self.comm.alltoall([pairs[owners == rank] for rank in range(self.comm.size)])
        all_rows, all_columns = np.concatenate([[rows[:owned], columns[:owned]], *(r.T for r in received)], axis=1)
        places = self._lay_out(all_rows - self._first, all_columns)
        self.stored = self.own.nnz + self.others.nnz
        self.total = self.stored + len(pairs)

        local.data = np.concatenate([places[:owned], np.arange(self.stored, self.total, dtype=np.int32)])
        self._places = local
        bounds = owned + np.cumsum([0, *map(len, received)])
        answers = self.comm.alltoall([places[start:end] for start, end in pairwise(bounds)])
        remote = np.column_stack([owners, owners]).astype(PETSc.IntType)
        for rank, answer in enumerate(answers):
            remote[owners == rank, 1] = answer
        self.forest = PETSc.SF().create(self.comm)
        """It leads from each entry of other ranks' rows to its place there."""
        self.forest.setGraph(self.stored, None, remote)

    def places(self, rows: NDArray, columns: NDArray) -> NDArray[np.int32]:
        """Those of some entries, whose nodes are numbered as this rank's cells know them."""
        return self._places[rows, columns] if len(rows) else np.zeros(0, dtype=np.int32)

    def _lay_out(self, rows: NDArray, columns: NDArray) -> NDArray[np.int32]:
        """Set the two patterns of this rank's rows, and give the place of each of these entries."""
        is_own = (self._first <= columns) & (columns < self._end)
        shape = self.size, self.space.dim()
        self.own, own_places = _pattern(rows[is_own], columns[is_own] - self._first, shape[:1] * 2)
        self.others, other_places = _pattern(rows[~is_own], columns[~is_own], shape)
        places = np.empty(len(rows), dtype=np.int32)
        places[is_own], places[~is_own] = own_places, self.own.nnz + other_places
        return places


class CellMatrix:
    """A PETSc matrix that shares its `values` with the kernels that assemble it."""

    def __init__(self, sparsity: Sparsity) -> None:
        self.sparsity, own, others = sparsity, sparsity.own, sparsity.others
        self.values = np.zeros(sparsity.total)
        csr: tuple = (own.indptr, own.indices, self.values[: own.nnz])
        if sparsity.comm.size > 1:
            # PETSc renumbers the other ranks' columns in place, so it gets a copy of those.
            entries = self.values[own.nnz : sparsity.stored]
            csr = (csr, (others.indptr, others.indices.copy(), entries))
        sizes = (sparsity.size, None), (sparsity.size, None)
        self.matrix = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=sparsity.comm)
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)

    def complete(self) -> None:
        """Add to this rank's rows what other ranks' cells have given them. Collective."""
        if self.sparsity.comm.size > 1:
            stored, sent = np.split(self.values, [self.sparsity.stored])
            self.sparsity.forest.reduceBegin(MPI.DOUBLE, sent, stored, MPI.SUM)
            self.sparsity.forest.reduceEnd(MPI.DOUBLE, sent, stored, MPI.SUM)

    def changed(self) -> None:
        """Tell PETSc that the values are new. Collective."""
        self.matrix.assemble()


def _couplings(nodes: NDArray, count: int) -> sparse.csr_array:
    """The pairs of nodes that share a cell."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
    ones = np.ones(nodes.size, dtype=bool)
    incidence = sparse.csr_array((ones, nodes.ravel(), starts), shape=(len(nodes), count))
    couplings = incidence.T.tocsr() @ incidence
    couplings.sort_indices()
    return couplings


def _pattern(
    rows: NDArray, columns: NDArray, shape: tuple[int, ...]
) -> tuple[sparse.csr_array, NDArray]:
    """The pattern of some entries, which may repeat, and the place of each in it."""
    pattern = sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)
    pattern.indptr = pattern.indptr.astype(PETSc.IntType, copy=False)
    pattern.indices = pattern.indices.astype(PETSc.IntType, copy=False)
    places = np.arange(pattern.nnz, dtype=np.int32)
    numbered = sparse.csr_array((places, pattern.indices, pattern.indptr), shape=shape)
    return pattern, numbered[rows, columns] if len(rows) else places
