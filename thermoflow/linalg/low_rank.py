"""A correction of low rank to a matrix, which is never multiplied out."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.core.arrays import Array


class LowRank:
    """The sum of a few products of two vectors, `left[i] right[i]^T`, which may change."""

    def __init__(self, matrix: PETSc.Mat, rank: int) -> None:
        size = matrix.getLocalSize()[0]
        self._left, self._right = np.zeros((rank, size)), np.zeros((rank, size))
        left, right = (
            PETSc.Mat().createDense(((size, None), (None, rank)), array=rows.T, comm=matrix.comm)
            for rows in (self._left, self._right)
        )
        self.corrected = PETSc.Mat().createLRC(matrix, left, None, right)
        """The matrix plus the correction. It follows the changes of both."""

    def set(self, left: Array, right: Array) -> None:
        self._left[:], self._right[:] = left, right

    @contextmanager
    def transposed(self) -> Iterator[None]:
        """For a while, let the correction be its own transpose."""
        self.set(self._right.copy(), self._left.copy())
        try:
            yield
        finally:
            self.set(self._right.copy(), self._left.copy())
