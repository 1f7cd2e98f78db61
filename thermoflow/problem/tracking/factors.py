"""A symmetric matrix, factored together with a linear constraint."""

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.adjoint.stepper import Array
from thermoflow.petsc_options import temporary_options
from thermoflow.schemes.restricted import Channel

_OPTIONS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


class Factors:
    """It takes the matrix over."""

    def __init__(self, matrix: PETSc.Mat, constraint: PETSc.Mat | None) -> None:
        self._matrix = matrix if constraint is None else _bordered(matrix, constraint)
        self._channel, self._solver = Channel(self._matrix), PETSc.KSP().create(self._matrix.comm)
        self._solver.setOperators(self._matrix)
        with temporary_options({**_OPTIONS, "mat_mumps_icntl_14": 200}) as prefix:
            self._solver.setOptionsPrefix(prefix)
            self._solver.setFromOptions()
            self._solver.setUp()

    def solve(self, load: Array) -> Array:
        padded = np.pad(load.ravel(), (0, self._matrix.getLocalSize()[0] - load.size))
        return self._channel(self._solver.solve, padded)[: load.size].reshape(load.shape).copy()

    def destroy(self) -> None:
        self._solver.destroy()
        self._matrix.destroy()


def _bordered(matrix: PETSc.Mat, constraint: PETSc.Mat) -> PETSc.Mat:
    """[A B^T; B 0], in which each rank has its own rows of A and then those of B."""
    scaled = constraint.copy()
    scaled.scale(matrix.norm() / constraint.norm())
    blocks = [[matrix, scaled.transpose(PETSc.Mat())], [scaled, None]]
    nest = PETSc.Mat().createNest(blocks, comm=matrix.comm)
    whole = nest.convert("aij", PETSc.Mat())
    for each in (nest, *blocks[0], scaled):
        each.destroy()
    return whole
