"""The derivative of a stage's residual with respect to its unknowns, and solves with it."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from thermoflow.adjoint.stepper import Array
from thermoflow.case.schema import Solver
from thermoflow.schemes.assembly import Matrix, Vector, Workspace, without_zeros
from thermoflow.schemes.krylov import IterationCount, Krylov
from thermoflow.schemes.presets import choose_preset
from thermoflow.schemes.stage import Stage
from thermoflow.schemes.symbolic import expanded
from thermoflow.schemes.variables import Variable, wrap

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Jacobian:
    """A constant matrix plus a varying one. Arrays hold a stage's unknowns one after another."""

    def __init__(
        self,
        workspace: Workspace,
        stage: Stage,
        fixed: NDArray[np.bool_],
        settings: Solver,
        count: IterationCount,
    ) -> None:
        self._workspace, self._stage = workspace, stage
        self._equations = dict([stage.component]) if stage.component else stage.equations
        self._columns = next(iter(stage.equations)).space.value_size if stage.component else 1
        self._comm = next(iter(stage.equations)).space.mesh().comm
        blocks = _blocks(self._equations)
        varying = [block for block in blocks if workspace.degrees(block)[1]]
        constant = [block for block in blocks if not workspace.degrees(block)[1]]
        self._parts = [workspace.matrix(sum(part), True) for part in (constant, varying) if part]
        self._constant = not varying
        self._preset = choose_preset(settings, stage, not varying, self._comm.size)
        self._count = count

        self._pressure_size = stage.pressure.array.size if stage.pressure else 0
        self._pressure = slice(fixed.size - self._pressure_size, None)
        diagonal = fixed[:: self._columns].astype(float)
        if stage.floating:
            # One pressure is pinned. Its sign is that of the Schur complement.
            holders = self._comm.allgather(self._pressure_size > 0)
            if self._comm.rank == holders.index(True):
                diagonal[-1] = -1
        self._free = (diagonal == 0).astype(float)
        self._free_vec, self._diagonal_vec = (
            wrap(self._free, self._comm),
            wrap(diagonal, self._comm),
        )
        self._operand, self._product = np.zeros((2, diagonal.size))
        self._vecs = wrap(self._operand, self._comm), wrap(self._product, self._comm)
        self._matrix: PETSc.Mat | None = None
        self._version: object = None

    def update(self, damping: float = 0.0) -> None:
        """Catch up with the variables. `damping` adds that multiple of the mass matrix."""
        version = [damping, *(part.version for part in self._parts)]
        if version == self._version:
            return
        first, *others = (part.current() for part in self._parts)
        matrix = self._matrix or first.duplicate()
        first.copy(matrix, SAME)
        for other in others:
            matrix.axpy(1.0, other, SAME)
        if damping:
            matrix.axpy(damping, self._mass.current(), SAME)
        matrix.diagonalScale(self._free_vec, self._free_vec)
        matrix.setDiagonal(self._diagonal_vec, PETSc.InsertMode.ADD_VALUES)
        if self._matrix is None:
            if self._constant:
                matrix = without_zeros(matrix)
            self._krylov = Krylov(matrix, self._preset, self._pressure_size, self._count)
        else:
            self._krylov.matrix_changed()
        self._matrix, self._version = matrix, version

    def multiply(self, operand: Array, transpose: bool = False) -> Array:
        """The product with the whole Jacobian, the rows and columns of fixed nodes included."""
        return self._multiply(self._parts, operand, transpose)

    def multiply_mass(self, operand: Array) -> Array:
        return self._multiply([self._mass], operand, False)

    def typical_rate(self) -> float:
        """The inverse of the time in which the stage changes a field across a cell."""
        diagonals = [part.current().getDiagonal().norm() for part in (*self._parts, self._mass)]
        return sum(diagonals[:-1]) / diagonals[-1] or 1.0

    def solve(self, rhs: Array, guess: Array, tolerance: float, transpose: bool = False) -> Array:
        """The solution on the free nodes, and zero on the fixed ones.

        A floating pressure gets zero mean, through a Lagrange multiplier that is eliminated here.
        The multiplier spreads the interpolation error in the net inflow evenly. Forward and
        transposed problems are bordered alike, so the one is the exact adjoint of the other.
        """
        rhs, solution = rhs.copy(), guess.copy()
        if self._stage.floating:
            rhs[self._pressure] -= self._volumes * self._comm.allreduce(rhs[self._pressure].sum())
        for column in range(self._columns):
            part = solution[column :: self._columns]
            part *= self._free
            self._krylov.solve(
                rhs[column :: self._columns] * self._free, part, tolerance, transpose
            )
            part *= self._free
        self.level(solution)
        return solution

    def level(self, values: Array) -> None:
        """Give a floating pressure zero mean."""
        if self._stage.floating:
            values[self._pressure] -= self._comm.allreduce(self._volumes @ values[self._pressure])

    def _multiply(self, parts: Sequence[Matrix], operand: Array, transpose: bool) -> Array:
        result = np.zeros_like(operand)
        for column in range(self._columns):
            self._operand[:] = operand[column :: self._columns]
            for part in parts:
                matrix = part.current()
                (matrix.multTranspose if transpose else matrix.mult)(*self._vecs)
                result[column :: self._columns] += self._product
        return result

    @cached_property
    def _volumes(self) -> Array:
        """Each pressure node's share of the domain."""
        assert self._stage.pressure
        volumes = Vector(fd.TestFunction(self._stage.pressure.space) * fd.dx).assemble()
        return volumes / self._comm.allreduce(volumes.sum())

    @cached_property
    def _mass(self) -> Matrix:
        equations = {
            each: [fd.inner(each.function, fd.TestFunction(each.space)) * fd.dx]
            * (each is not self._stage.pressure)
            for each in self._equations
        }
        return self._workspace.matrix(sum(_blocks(equations)), True)


def _blocks(equations: Mapping[Variable, list[ufl.Form]]) -> list[ufl.Form]:
    """The derivative of each term with respect to each unknown, on the space of them all."""
    spaces = [unknown.space for unknown in equations]
    whole = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
    tests, trials = (
        fd.split(each) if len(spaces) > 1 else [each]
        for each in (fd.TestFunction(whole), fd.TrialFunction(whole))
    )
    blocks = []
    for terms, test in zip(equations.values(), tests, strict=True):
        for unknown, trial in zip(equations, trials, strict=True):
            direction = fd.TrialFunction(unknown.space)
            for block in expanded(ufl.derivative(t, unknown.function, direction) for t in terms):
                blocks.append(
                    ufl.replace(block, dict(zip(block.arguments(), (test, trial), strict=True)))
                )
    return expanded(blocks)
