"""The Jacobian of a linear stage, in the matrix that its kernels assemble."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.case.sections.settings import Solver
from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace, without_zeros
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.solvers.assembled_jacobian import AssembledJacobian
from thermoflow.elements.solvers.compiled.operator import ScalarOperator
from thermoflow.elements.solvers.compiled.product import SharedProduct
from thermoflow.elements.solvers.jacobian import Held
from thermoflow.elements.solvers.presets import jacobi_first
from thermoflow.linalg.krylov import IterationCount, Krylov, LinearSystem, NotConvergedError
from thermoflow.linalg.vectors import Channel, wrap


class CompiledJacobian(AssembledJacobian):
    """Where inertia dominates, Jacobi's preconditioner serves all components in one iteration.

    Once that has failed, each component gets the preset's own solver.
    """

    def __init__(
        self,
        workspace: Workspace,
        stage: Stage,
        held: Held,
        settings: Solver,
        count: IterationCount,
        rank: int,
        operator: ScalarOperator,
    ) -> None:
        self._scalar = operator
        super().__init__(workspace, stage, held, settings, count, rank)
        self._fixed = np.flatnonzero(held.fixed)
        self._together: Krylov | None = None
        if not rank and (preset := jacobi_first(self._preset, stage)):
            matrix = self._on_all_components()
            system = LinearSystem(matrix, matrix, lambda pc: None, self._blame, matrix.assemble)
            self._together = Krylov(system, preset, count)
            operator.transposes = True

    def update(self, damping: float = 0.0) -> None:
        if not self._together:
            super().update(damping)
        elif self._in_place.update(damping):
            self._together.matrix_changed()

    def _on_all_components(self) -> PETSc.Mat:
        return self._in_place.shared.matrix

    def _matrices(self, diagonal: Array) -> tuple["InPlace", "InPlace"]:
        self._in_place = InPlace(self._scalar, diagonal, self._columns)
        return self._in_place, self._in_place

    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        transpose ^= self._scalar.is_transposed
        if self._together:
            rhs[self._fixed] = solution[self._fixed] = 0
            try:
                return self._together.solve(rhs, solution, tolerance, transpose)
            except NotConvergedError:
                self._together, self._scalar.transposes = None, False
                self._restricted.update(0.0)
                self._make_solver()
        return super()._solve(rhs, solution, tolerance, transpose)


class InPlace:
    """An operator's matrix, in which the nodes that have a `diagonal` keep only that.

    The few entries that this removes are set aside, for products with the whole matrix.
    """

    def __init__(self, operator: ScalarOperator, diagonal: Array, components: int) -> None:
        assert operator.cell_matrix
        self._operator, self._cells, self._components = operator, operator.cell_matrix, components
        self.matrix, self.constant = self._cells.matrix, operator.constant
        self.free = (diagonal == 0).astype(float)
        values = self._values = self._cells.values[: self._cells.sparsity.stored]
        # PETSc knows which columns of other ranks are fixed, so it is made to show the entries.
        free, diagonals = (wrap(array, self.matrix.comm) for array in (self.free, diagonal))
        values[:] = 1
        self.matrix.diagonalScale(free, free)
        self._removed = np.flatnonzero(values == 0)
        self.matrix.setDiagonal(diagonals, PETSc.InsertMode.ADD_VALUES)
        self._substitutes = values[self._removed]
        self._originals = np.zeros(len(self._removed))
        self._assemblies = 0

    def update(self, damping: float) -> bool:
        """Catch up with the variables, and tell if that changed the matrix."""
        self._operator.current()
        if self._assemblies == self._operator.assemblies:
            return False
        self._assemblies = self._operator.assemblies
        self._originals = self._values[self._removed]
        self._values[self._removed] = self._substitutes
        self._cells.changed()
        return True

    def compress(self) -> None:
        self.matrix = without_zeros(self.matrix)

    def add_product(self, operand: Array, result: Array, transpose: bool = False) -> None:
        self._values[self._removed] = self._originals
        transpose ^= self._operator.is_transposed
        result += self._channel.multiply(self.shared.matrix, operand, transpose)
        self._values[self._removed] = self._substitutes

    def diagonal_norm(self) -> float:
        return float(self.matrix.getDiagonal().norm())

    @cached_property
    def shared(self) -> SharedProduct:
        return SharedProduct(self._cells, self._components)

    @cached_property
    def _channel(self) -> Channel:
        return Channel(self.shared.matrix)
