"""Matrices as solvers need them: summed, restricted to the free nodes, and applied to arrays."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Matrix, Workspace, without_zeros
from thermoflow.elements.forms.guides import Guide
from thermoflow.elements.solvers.submatrix import Selection, Submatrix
from thermoflow.linalg.csr import from_local_block
from thermoflow.linalg.vectors import Channel, wrap

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class WholeMatrix(Protocol):
    """A stage's matrix, with the rows and columns of its fixed nodes."""

    constant: bool

    def add_product(self, operand: Array, result: Array, transpose: bool = False) -> None: ...

    def diagonal_norm(self) -> float: ...


class SolvedMatrix(Protocol):
    """That matrix on the `free` nodes, as a solver gets it. `Restricted` describes the methods."""

    matrix: PETSc.Mat
    free: Array

    def update(self, damping: float) -> bool: ...

    def compress(self) -> None: ...


class MatrixSum:
    """Bilinear forms as a constant matrix plus a varying one. `options` are those of a Matrix.

    It acts on each of `components` interleaved vectors.
    """

    def __init__(
        self, workspace: Workspace, forms: Sequence[ufl.Form], components: int = 1, **options: bool
    ) -> None:
        varying = [form for form in forms if workspace.degrees(form)[1]]
        constant = [form for form in forms if not workspace.degrees(form)[1]]
        self.parts: list[Matrix | Submatrix] = [
            workspace.matrix(sum(part), **options) for part in (constant, varying) if part
        ]
        self.constant, self.components = not varying, components
        self._channel: Channel | None = None

    def selected(self, rows: Selection, columns: Selection) -> "MatrixSum":
        other = copy.copy(self)
        other._channel = None
        if not (rows.everything and columns.everything):
            chosen = [
                selection.indices(selection.components // self.components)
                for selection in (rows, columns)
            ]
            other.parts = [Submatrix(part, *chosen) for part in self.parts]
        return other

    @property
    def version(self) -> list[list[int]]:
        return [part.version for part in self.parts]

    def add_product(self, operand: Array, result: Array, transpose: bool = False) -> None:
        self._channel = self._channel or Channel(self.parts[0].current())
        for part in self.parts:
            for index in range(self.components):
                column = slice(index, None, self.components)
                result[column] += self._channel.multiply(part.current(), operand[column], transpose)

    def total(self) -> PETSc.Mat:
        """The sum as a new matrix, which the caller is to destroy."""
        first, *others = (part.current() for part in self.parts)
        total = first.copy()
        for other in others:
            total.axpy(1.0, other)
        return total

    def diagonal_norm(self) -> float:
        return sum(part.current().getDiagonal().norm() for part in self.parts)


class NodeFrames:
    """A stage's arrays and its matrix A in the frames of a guide. There it is T^T A T."""

    def __init__(self, guide: Guide, part: slice, size: int) -> None:
        """The guide's vector is a `part` of arrays that have some `size`."""
        self.guide, self._part, self._size = guide, part, size
        self.held = part.start + guide.entries[guide.held]
        self._turning: PETSc.Mat | None = None
        self._product: PETSc.Mat | None = None
        self._version = guide.version

    def turned(self, values: Array, back: bool = False) -> Array:
        self.guide.turn((values := values.copy())[self._part], back)
        return values

    def turn(self, matrix: PETSc.Mat) -> None:
        """In place. It must be the same matrix each time, with a full block for any two nodes."""
        if self._turning is None:
            self._turning = self._matrix(matrix.comm)
        elif self._version != self.guide.version:
            (renewed := self._matrix(matrix.comm)).copy(self._turning, SAME)
            renewed.destroy()
        self._version = self.guide.version
        self._product = matrix.ptap(self._turning, self._product)
        self._product.copy(matrix, SAME)

    def _matrix(self, comm: PETSc.Comm) -> PETSc.Mat:
        return from_local_block(self.guide.turning_back(self._size, self._part.start), comm)


class Restricted:
    """A sum with a full pattern as one matrix. A node with a `diagonal` keeps only that.

    With `frames`, the matrix and the diagonal are in those.
    """

    def __init__(
        self,
        whole: MatrixSum,
        mass: Callable[[], MatrixSum],
        diagonal: Array,
        frames: NodeFrames | None = None,
    ) -> None:
        self._whole, self._mass, self._diagonal, self._frames = whole, mass, diagonal, frames
        self.free = (diagonal == 0).astype(float)
        self._version: object = None
        self.matrix: PETSc.Mat

    def update(self, damping: float) -> bool:
        """Catch up with the variables, add a multiple of the mass, and tell if that changed it."""
        turns = self._frames and self._frames.guide.version
        if (version := [damping, self._whole.version, turns]) == self._version:
            return False
        first, *others = (part.current() for part in self._whole.parts)
        matrix = first.duplicate() if self._version is None else self.matrix
        first.copy(matrix, SAME)
        for other in others:
            matrix.axpy(1.0, other, SAME)
        if damping:
            matrix.axpy(damping, self._mass().parts[0].current(), SAME)
        if self._frames:
            self._frames.turn(matrix)
        free, diagonal = self._vecs
        matrix.diagonalScale(free, free)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        self.matrix, self._version = matrix, version
        return True

    def compress(self) -> None:
        """Drop the stored zeros of a matrix that will not change again."""
        self.matrix = without_zeros(self.matrix)

    @cached_property
    def _vecs(self) -> list[PETSc.Vec]:
        comm = self._whole.parts[0].current().comm
        return [wrap(np.ascontiguousarray(array), comm) for array in (self.free, self._diagonal)]


class Occupied:
    """A solver's matrix with only some `rows`, and the same columns. The others are vacant."""

    def __init__(self, whole: SolvedMatrix, rows: NDArray[np.intp]) -> None:
        self._whole, self._rows, self.free = whole, rows, whole.free[rows]
        self._is_new = True
        self.matrix: PETSc.Mat

    def update(self, damping: float) -> bool:
        if not (self._whole.update(damping) or self._is_new):
            return False
        reused = None if self._is_new else self.matrix
        self.matrix = self._whole.matrix.createSubMatrix(self._indices, self._indices, reused)
        self._is_new = False
        return True

    def compress(self) -> None:
        self.matrix = without_zeros(self.matrix)

    @cached_property
    def _indices(self) -> PETSc.IS:
        matrix = self._whole.matrix
        rows = (matrix.getOwnershipRange()[0] + self._rows).astype(PETSc.IntType)
        if (block := matrix.getBlockSize()) > 1:
            return PETSc.IS().createBlock(block, rows[::block] // block, matrix.comm)
        return PETSc.IS().createGeneral(rows, matrix.comm)
