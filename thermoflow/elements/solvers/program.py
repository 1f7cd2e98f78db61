"""The stages of one kind of step, run forward and in reverse."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from thermoflow.case.sections.settings import Solver
from thermoflow.core.errors import SolveError
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.forms import LinearForm
from thermoflow.elements.forms.stage import AnyStage, Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.solvers.stage_solver import StageSolver
from thermoflow.linalg.krylov import IterationCount

if TYPE_CHECKING:  # Only cases that have such stages need to load CasADi.
    from thermoflow.elements.solvers.number_solver import NumberSolver


class Program:
    """The solves of one kind of step, in their order.

    `inputs` are the variables that a step reads but does not solve for: history and controls.
    """

    def __init__(
        self,
        workspace: Workspace,
        stages: Sequence[AnyStage],
        inputs: Sequence[Variable],
        settings: Solver,
        count: IterationCount,
    ) -> None:
        self._workspace, self._inputs, self._options = workspace, inputs, count.options
        self._solvers = [
            _solver(workspace, stage, settings, count) for stage in stages if stage.equations
        ]

    def forward(self, step: int) -> None:
        for solver in self._solvers:
            with _naming(solver):
                solver.forward(step)
        self._options.steps = max(self._options.steps, step)

    def tangent(self, step: int) -> None:
        for solver in self._solvers:
            with _naming(solver):
                solver.tangent(step)

    def adjoint(self, step: int) -> None:
        """Complete every variable's adjoint, which so far holds what reached it from outside."""
        for index, solver in reversed(list(enumerate(self._solvers))):
            for unknown in solver.parts:
                self._pullbacks[unknown].add_to(unknown.adjoint)
            with _naming(solver):
                solver.adjoint(step)
            solver.add_adjoints(self._solvers[index - 1] if index else None)
        for variable in self._inputs:
            self._pullbacks[variable].add_to(variable.adjoint)

    def second_adjoint(self, step: int, gauss_newton: bool) -> None:
        """The tangent of `adjoint`, which must have run unless second derivatives are left out."""

        def complete(variable: Variable) -> None:
            form = self._pullbacks[variable]
            fixed = frozenset(form.inputs) - self._multipliers if gauss_newton else frozenset()
            form.tangent(fixed).add_to(variable.second_adjoint)

        for solver in reversed(self._solvers):
            for unknown in solver.parts:
                complete(unknown)
                if not gauss_newton:
                    self._own_curvatures[unknown].add_to(unknown.second_adjoint)
            if not gauss_newton:
                solver.add_own_curvature()
            with _naming(solver):
                solver.adjoint(step, second=True)
            solver.add_second_adjoints(gauss_newton)
        for variable in self._inputs:
            complete(variable)

    @cached_property
    def _pullbacks(self) -> dict[Variable, LinearForm]:
        """For each variable, what all the stages that read it add to its adjoint."""
        readers = dict.fromkeys(self._inputs, self._solvers)
        for index, solver in enumerate(self._solvers):
            readers |= dict.fromkeys(solver.parts, self._solvers[index + 1 :])
        return {
            variable: LinearForm.total(self._workspace, [s.pullback(variable) for s in solvers])
            for variable, solvers in readers.items()
        }

    @cached_property
    def _own_curvatures(self) -> dict[Variable, LinearForm]:
        """How each stage's transposed Jacobian, applied to its multipliers, changes."""
        return {
            unknown: solver.pullback(unknown).tangent(self._multipliers)
            for solver in self._solvers
            for unknown in solver.parts
        }

    @cached_property
    def _multipliers(self) -> frozenset[Variable]:
        return frozenset(
            multiplier for solver in self._solvers for multiplier in solver.multipliers
        )


def _solver(
    workspace: Workspace, stage: AnyStage, settings: Solver, count: IterationCount
) -> "StageSolver | NumberSolver":
    if isinstance(stage, Stage):
        return StageSolver(workspace, stage, settings, count)
    from thermoflow.elements.solvers.number_solver import NumberSolver

    return NumberSolver(workspace, stage)


@contextmanager
def _naming(solver: "StageSolver | NumberSolver") -> Iterator[None]:
    """Put the stage's name before the message of a solve that fails."""
    try:
        yield
    except SolveError as error:
        raise type(error)(f"in the {solver.name} stage, {error}") from None
