"""Solves with symmetric positive matrices: those of a control's metric, and of a port."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.linalg import accuracy
from thermoflow.linalg.csr import from_rows
from thermoflow.linalg.krylov import failure_of
from thermoflow.linalg.petsc_options import Options, set_options, temporary_options
from thermoflow.linalg.vectors import wrap


def solver(matrix: PETSc.Mat, options: Options) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix(set_options({"ksp_type": "cg", "ksp_rtol": 1e-13, **options}))
    ksp.setFromOptions()
    return ksp


def solve(ksp: PETSc.KSP, load: Array) -> Array:
    solution = np.zeros_like(load)
    vecs = wrap(load.copy(), ksp.comm), wrap(solution, ksp.comm)
    ksp.solve(*vecs)
    for vec in vecs:
        vec.destroy()
    if failure := failure_of(ksp):
        raise SolveError(f"a control's values could not be smoothed or projected ({failure})")
    return solution


def solve_complex(
    real: sparse.csr_array, imaginary: sparse.csr_array, load: Array, comm: MPI.Comm
) -> NDArray[np.complex128]:
    """The solution of (A + i B) x = load, given this rank's rows. It is NaN if there is none.

    A and B are symmetric and not negative. MINRES solves the real form

        [ A   B ] [  Re x ]   [ load ]
        [ B  -A ] [ -Im x ] = [  0   ]

    with multigrid for A + B on each part. However large B is, an exact inverse of that would leave
    eigenvalues between 0.7 and 1 in size.
    """

    def in_pairs(rows: sparse.csr_array, pattern: list[list[int]]) -> sparse.csr_array:
        return sparse.csr_array(sparse.kron(rows, sparse.coo_array(pattern), format="csr"))

    rows = in_pairs(real, [[1, 0], [0, -1]]) + in_pairs(imaginary, [[0, 1], [1, 0]])
    matrix = from_rows(rows, comm)
    positive = from_rows(in_pairs(real + imaginary, [[1, 0], [0, 1]]), comm)
    solution, rhs = matrix.createVecs()
    rhs.array[::2] = load
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix, positive)
    options = {"ksp_type": "minres", "ksp_rtol": 1e-13, "ksp_max_it": 1000, "pc_type": "gamg"}
    with temporary_options(options) as prefix:
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()
        ksp.solve(rhs, solution)
    # On a singular matrix, the solver's own estimate of the residual can vanish.
    is_solved = accuracy.relative_residual(matrix.mult, rhs, solution) < 1e-6
    found = solution.array[::2] - 1j * solution.array[1::2]
    for used in (ksp, matrix, positive, solution, rhs):
        used.destroy()
    return found if is_solved else np.full_like(found, np.nan)
