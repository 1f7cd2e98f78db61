"""An approximate inverse of the pressure's Schur complement, -B K^-1 B^T."""

import os

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.adjoint.stepper import Array
from thermoflow.schemes.field_block import FieldBlock
from thermoflow.schemes.restricted import Channel
from thermoflow.schemes.variables import wrap

# This share of the diagonal pins a floating pressure, and is too small to touch any other mode.
SHIFT = 1e-10


class Schur:
    """Multigrid for L = B D^-1 B^T, where D is the diagonal of the velocity's block K."""

    def __init__(
        self, divergence: PETSc.Mat, velocity: FieldBlock, free: Array, floating: bool
    ) -> None:
        self._divergence, self._velocity, self._free = divergence, velocity, free
        self._floating = floating
        self._matrix = self._laplacian()
        self.diagonal: Array = self._matrix.getDiagonal().array
        self._channel, self._across = Channel(self._matrix), Channel(divergence)
        self._solver = PETSc.KSP().create(divergence.comm)
        self._used = False

    def use_options(self, prefix: str) -> None:
        self._solver.setOperators(self._matrix)
        self._solver.setOptionsPrefix(prefix)
        self._solver.setFromOptions()

    def renew(self) -> None:
        if self._used:
            fresh = self._laplacian()
            fresh.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            fresh.destroy()
        self._used = True

    def solve(self, rhs: Array, transpose: bool) -> Array:
        first = self._channel(self._solver.solve, rhs)
        if os.environ.get("LSC"):
            lifted = self._weights * self._across.multiply(self._divergence, first, True)
            self._velocity.add_product(lifted, moved := np.zeros_like(lifted), transpose)
            first = self._channel(
                self._solver.solve, self._across.multiply(self._divergence, self._weights * moved)
            )
        return -first

    def _laplacian(self) -> PETSc.Mat:
        self._weights = self._free / np.abs(self._velocity.diagonal())
        lift = self._divergence.transpose(PETSc.Mat())
        lift.diagonalScale(L=wrap(self._weights, lift.comm))
        matrix = self._divergence.matMult(lift)
        lift.destroy()
        diagonal = matrix.getDiagonal()
        diagonal.array[:] = np.where(
            diagonal.array, diagonal.array * (1 + SHIFT * self._floating), 1
        )
        matrix.setDiagonal(diagonal)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix
