"""Matrices on a scalar space, into whose storage kernels add without searching for entries."""

from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.internals.backend import backend

Pattern: TypeAlias = sparse.csr_array


class Sparsity:
    """Where the entries of such matrices lie in one array.

    First come this rank's rows in its own columns, then those rows in other ranks' columns, and
    last what its cells add to other ranks' rows. The first two are PETSc's own storage.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        self.space, self.comm = space, space.mesh().comm
        numbering, (self._first, end) = backend().numbering(space)
        self.size, self._numbers = end - self._first, numbering.indices
        couplings = _couplings(space.cell_node_map().values, len(self._numbers))
        self._sent = couplings[self.size :]
        """The pattern in other ranks' rows."""
        rows, columns = self._sent.nonzero()
        sent = self._numbers[np.column_stack([self.size + rows, columns])]
        owners = np.searchsorted(self.comm.allgather(end), sent[:, 0], side="right")
        received = self.comm.alltoall([sent[owners == rank] for rank in range(self.comm.size)])
        self.own, self.others = self._patterns(couplings, np.concatenate(received))
        for pattern in (self.own, self.others):  # PETSc takes these arrays as they are.
            pattern.indptr = pattern.indptr.astype(PETSc.IntType, copy=False)
            pattern.indices = pattern.indices.astype(PETSc.IntType, copy=False)
        self.stored = self.own.nnz + self.others.nnz
        self.total = self.stored + len(sent)

        places = [
            self._stored_places(rows - self._first, columns)
            for rows, columns in map(np.transpose, received)
        ]
        remote = np.column_stack([owners, owners]).astype(PETSc.IntType)
        for rank, answer in enumerate(self.comm.alltoall(places)):
            remote[owners == rank, 1] = answer
        self.forest = PETSc.SF().create(self.comm)
        """It leads from each entry of other ranks' rows to its place there."""
        self.forest.setGraph(self.stored, None, remote)

    def places(self, rows: NDArray, columns: NDArray) -> NDArray[np.int32]:
        """Those of some entries, whose nodes are numbered as this rank's cells know them."""
        places, is_own = np.empty(len(rows), dtype=np.int32), rows < self.size
        places[is_own] = self._stored_places(rows[is_own], self._numbers[columns[is_own]])
        sent = _places_in(self._sent, rows[~is_own] - self.size, columns[~is_own])
        places[~is_own] = self.stored + sent
        return places

    def _stored_places(self, rows: NDArray, columns: NDArray) -> NDArray[np.int32]:
        """Those of entries in this rank's rows, whose columns are numbered over all ranks."""
        places, is_own = np.empty(len(rows), dtype=np.int32), self._owns(columns)
        places[is_own] = _places_in(self.own, rows[is_own], columns[is_own] - self._first)
        places[~is_own] = self.own.nnz + _places_in(self.others, rows[~is_own], columns[~is_own])
        return places

    def _patterns(self, couplings: Pattern, received: NDArray) -> tuple[Pattern, Pattern]:
        """Those of this rank's rows, from its own cells and from the pairs that others sent."""
        if self.comm.size == 1:
            return couplings, sparse.csr_array(couplings.shape, dtype=bool)
        rows, columns = received[:, 0] - self._first, received[:, 1]
        is_own, size = self._owns(columns), self.size
        own = _pattern(rows[is_own], columns[is_own] - self._first, (size, size))
        border_rows, halo = couplings[:size, size:].nonzero()
        rows = np.append(rows[~is_own], border_rows)
        columns = np.append(columns[~is_own], self._numbers[size + halo])
        return own + couplings[:size, :size], _pattern(rows, columns, (size, self.space.dim()))

    def _owns(self, numbers: NDArray) -> NDArray[np.bool_]:
        return (self._first <= numbers) & (numbers < self._first + self.size)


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


def _couplings(nodes: NDArray, count: int) -> Pattern:
    """The pairs of nodes that share a cell."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
    ones = np.ones(nodes.size, dtype=bool)
    incidence = sparse.csr_array((ones, nodes.ravel(), starts), shape=(len(nodes), count))
    couplings = incidence.T.tocsr() @ incidence
    couplings.sort_indices()
    return couplings


def _pattern(rows: NDArray, columns: NDArray, shape: tuple[int, int]) -> Pattern:
    """That of some entries, which may repeat."""
    entries = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)
    return sparse.csr_array((np.ones(len(rows), dtype=bool), entries), shape=shape)


def _places_in(pattern: Pattern, rows: NDArray, columns: NDArray) -> NDArray[np.int32]:
    places = np.arange(pattern.nnz, dtype=np.int32)
    numbered = sparse.csr_array((places, pattern.indices, pattern.indptr), shape=pattern.shape)
    return numbered[rows, columns] if len(rows) else places[:0]
