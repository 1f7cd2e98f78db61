"""How a stage is assembled, which Jacobian it gets, and what takes over if its solver fails."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from thermoflow.case.sections.settings import Solver
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.symbolic import expanded
from thermoflow.elements.solvers.assembled_jacobian import AssembledJacobian, scalar_equations
from thermoflow.elements.solvers.blocks.jacobian import BlockJacobian
from thermoflow.elements.solvers.bordered_jacobian import BorderedJacobian
from thermoflow.elements.solvers.diagonal_jacobian import DiagonalJacobian, row_sums
from thermoflow.elements.solvers.equations import FormEquations, StageEquations
from thermoflow.elements.solvers.jacobian import FieldJacobian, Held, Jacobian
from thermoflow.elements.solvers.presets import (
    choose_preset,
    fallback_settings,
    jacobi_first,
    solves_by_blocks,
)
from thermoflow.elements.solvers.reaction_jacobian import ReactionJacobian
from thermoflow.linalg.accuracy import SolverDoubts
from thermoflow.linalg.krylov import IterationCount, NotConvergedError

if TYPE_CHECKING:  # Only cases that use our own kernels need to load CasADi.
    from thermoflow.elements.solvers.compiled.operator import ScalarOperator


def equations_and_jacobian(
    workspace: Workspace,
    stage: Stage,
    linear: bool,
    held: Held,
    settings: Solver,
    count: IterationCount,
) -> tuple[StageEquations, Jacobian | None]:
    """Without terms there is no Jacobian."""
    terms = [term for own in stage.equations.values() for term in own]
    if not expanded(terms):
        return FormEquations(workspace, stage), None
    solved, is_compiled = stage.without_reactions(), linear and workspace.compiles(*terms)
    operator = _scalar_operator(workspace, solved, settings) if is_compiled else None
    equations, held = equations_of(workspace, stage, operator), held.within(stage, solved)
    if stage.lumped:
        weights = operator.current if operator else row_sums(workspace, stage)
        jacobian: Jacobian = DiagonalJacobian(workspace, solved, held, weights)
    else:
        count.options.add_stage(stage.name, settings, next(iter(stage.equations)).space.mesh().comm)
        jacobian = _jacobian(workspace, solved, held, settings, count, operator)
    if any(guide.reaction for guide in held.guides):
        jacobian = ReactionJacobian(workspace, stage, jacobian, held.guides)
    return equations, jacobian


def equations_of(
    workspace: Workspace, stage: Stage, operator: "ScalarOperator | None" = None
) -> StageEquations:
    """Compiled by our own kernels if they take all of its terms, and otherwise by Firedrake."""
    terms = [term for own in stage.equations.values() for term in own]
    if not (terms and workspace.compiles(*terms)):
        return FormEquations(workspace, stage)
    from thermoflow.elements.solvers.compiled.equations import CompiledEquations

    return CompiledEquations(workspace, stage, operator)


def _scalar_operator(
    workspace: Workspace, stage: Stage, settings: Solver
) -> "ScalarOperator | None":
    """That of a stage which has one scalar matrix.

    Sliding ties the components together, so only Jacobi's preconditioner can then make use of it.
    """
    from thermoflow.elements.solvers.compiled.operator import ScalarOperator

    unguided = replace(stage.without_numbers(), slidings=())
    equations, _ = scalar_equations(unguided, len(stage.numbers))
    (unknown, terms), *others = equations.items()
    if others or unknown.space.value_shape:
        return None
    operator = ScalarOperator(workspace, unknown, terms, stage.lumped)
    if stage.slidings and not stage.lumped:
        preset = choose_preset(settings, stage, operator.constant, unknown.space.comm.size, 0)
        return operator if jacobi_first(preset, stage) else None
    return operator


def _jacobian(
    workspace: Workspace,
    stage: Stage,
    held: Held,
    settings: Solver,
    count: IterationCount,
    operator: "ScalarOperator | None",
) -> Jacobian:
    of_fields = stage.without_numbers()
    held = held.within(stage, of_fields)

    def make(settings: Solver) -> Jacobian:
        arguments = workspace, of_fields, held, settings, count, len(stage.numbers)
        if operator:
            from thermoflow.elements.solvers.compiled.jacobian import CompiledJacobian

            fields: FieldJacobian = CompiledJacobian(*arguments, operator)
        elif solves_by_blocks(settings, of_fields):
            fields = BlockJacobian(*arguments)
        else:
            fields = AssembledJacobian(*arguments)
        return BorderedJacobian(workspace, stage, fields) if stage.numbers else fields

    if operator and stage.slidings:
        from thermoflow.elements.solvers.compiled.guided import GuidedJacobian

        first = GuidedJacobian(workspace, stage, held, settings, count, operator)
        whole = partial(AssembledJacobian, workspace, stage, held, settings, count, 0)
        return _WithFallback(workspace, stage, first, whole, None)
    if reserve := fallback_settings(settings, of_fields):
        return _WithFallback(workspace, stage, make(settings), lambda: make(reserve), count.doubts)
    return make(settings)


class _WithFallback(Jacobian):
    """A Jacobian that is replaced by another for good, once one of its solves has failed.

    If factors take over, that is noted among the `doubts`.
    """

    def __init__(
        self,
        workspace: Workspace,
        stage: Stage,
        first: Jacobian,
        make_second: Callable[[], Jacobian],
        doubts: SolverDoubts | None,
    ) -> None:
        super().__init__(workspace, stage)
        self._active, self._doubts, self._damping = first, doubts, 0.0
        self._make_second: Callable[[], Jacobian] | None = make_second

    def update(self, damping: float = 0.0) -> None:
        self._damping = damping
        self._active.update(damping)

    def multiply(self, operand: Array, transpose: bool = False) -> Array:
        return self._active.multiply(operand, transpose)

    def multiply_mass(self, operand: Array) -> Array:
        return self._active.multiply_mass(operand)

    def typical_rate(self) -> float:
        return self._active.typical_rate()

    def _solve(self, rhs: Array, solution: Array, tolerance: float, transpose: bool) -> None:
        try:
            solution[:] = self._active.solve(rhs, solution, tolerance, transpose)
        except NotConvergedError as error:
            if not self._make_second:
                raise
            if self._doubts is not None:
                name = self._stage.name
                message = f"in the {name} stage, factors have taken over, since {error}"
                self._doubts.add(Doubt("solver_fallback", message), name)
            self._active, self._make_second = self._make_second(), None
            self._active.update(self._damping)
            solution[:] = self._active.solve(rhs, solution, tolerance, transpose)
