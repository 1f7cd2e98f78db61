"""The Jacobian of a vector that slides along walls, in the one matrix that its components share."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.case.sections.settings import Solver
from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.solvers.compiled.jacobian import CompiledJacobian
from thermoflow.elements.solvers.compiled.operator import ScalarOperator
from thermoflow.elements.solvers.jacobian import Held
from thermoflow.linalg.garbage import Contexts
from thermoflow.linalg.krylov import IterationCount


class GuidedJacobian(CompiledJacobian):
    """Its operator is P K, where P takes out each node's parts along its normals.

    Jacobi's preconditioner treats a node's components alike, so Krylov's vectors never leave the
    range of P. No other does that, so a solve that fails raises NotConvergedError.
    """

    def __init__(
        self,
        workspace: Workspace,
        stage: Stage,
        held: Held,
        settings: Solver,
        count: IterationCount,
        operator: ScalarOperator,
    ) -> None:
        (vector,) = stage.equations
        size = vector.space.value_size
        whole_nodes = np.repeat(held.fixed.reshape(-1, size).all(axis=1), size)
        self._guide, self._aligned = held.guide, np.flatnonzero(held.fixed & ~whole_nodes)
        self._contexts = Contexts()
        unguided = replace(stage, slidings=())
        super().__init__(workspace, unguided, Held(whole_nodes, ()), settings, count, 0, operator)

    def _on_all_components(self) -> PETSc.Mat:
        shared = self._in_place.shared

        def multiply(matrix: PETSc.Mat, operand: PETSc.Vec, result: PETSc.Vec) -> None:
            shared.multiply(matrix, operand, result)
            self._project(result.array)

        def multiply_transposed(matrix: PETSc.Mat, operand: PETSc.Vec, result: PETSc.Vec) -> None:
            shared.multiply_transposed(matrix, operand, result)
            self._project(result.array)

        context = self._contexts.make(
            mult=multiply, multTranspose=multiply_transposed, getDiagonal=shared.diagonal
        )
        matrix = PETSc.Mat().createPython(shared.matrix.getSizes(), context, self._comm)
        matrix.assemble()
        return matrix

    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        assert self._together
        for values in (rhs, solution):
            values[self._fixed] = 0
            self._project(values)
        self._together.solve(rhs, solution, tolerance, transpose ^ self._scalar.is_transposed)

    def _project(self, values: Array) -> None:
        values[self._aligned] = 0
        if self._guide:
            self._guide.project(values)
