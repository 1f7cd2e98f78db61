"""Matrices without the nodes whose values are prescribed.

On a coarse 3D mesh those can be a third of all nodes, and hold half of a matrix's entries. Leaving
them out nearly halves the time of products and factors. The copies cost about 2 kB an unknown.
"""

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from thermoflow.elements.forms.assembly import Matrix
from thermoflow.elements.forms.variables import Variable

# If more of a field's nodes are free, copies of its matrices are not worth their memory.
MOST_FREE = 0.75


class Selection:
    """The nodes of a field that a solver works on: all those with a free component, or more."""

    def __init__(self, field: Variable, fixed: NDArray[np.bool_]) -> None:
        self._comm, self.components = field.space.mesh().comm, field.space.value_size
        free = ~fixed.reshape(-1, self.components).all(axis=1)
        share = self._comm.allreduce(int(free.sum())) / self._comm.allreduce(free.size)
        self.everything = not 0 < share <= MOST_FREE
        self._nodes = free | self.everything
        self.entries = np.repeat(self._nodes, self.components)

    def indices(self, components: int) -> PETSc.IS:
        """The selected rows of a matrix that has so many rows for each node."""
        first = self._comm.exscan(self._nodes.size) or 0
        nodes = (first + np.flatnonzero(self._nodes)).astype(PETSc.IntType)
        return PETSc.IS().createBlock(components, nodes, self._comm)


class Submatrix:
    """Some rows and columns of a Matrix, which follow its changes."""

    def __init__(self, whole: "Matrix | Submatrix", rows: PETSc.IS, columns: PETSc.IS) -> None:
        self._whole, self._indices = whole, (rows, columns)
        self._matrix: PETSc.Mat | None = None
        self._taken: list[int] | None = None

    @property
    def version(self) -> list[int]:
        return self._whole.version

    def current(self) -> PETSc.Mat:
        if self._taken != self.version:
            self._matrix = self._whole.current().createSubMatrix(*self._indices, self._matrix)
            self._taken = self.version
        return self._matrix
