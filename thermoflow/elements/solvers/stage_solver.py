"""The forward, tangent and adjoint solves of one stage."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from thermoflow.case.sections.settings import Solver
from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.core.parallel import on_all
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.forms import LinearForm
from thermoflow.elements.forms.nodal import NodalValues
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.symbolic import degrees, expanded
from thermoflow.elements.forms.variables import Variable, consecutive
from thermoflow.elements.solvers.choice import equations_and_jacobian
from thermoflow.elements.solvers.root_finder import RootFinder
from thermoflow.linalg.krylov import IterationCount
from thermoflow.linalg.nonlinear.field_norms import FieldNorms
from thermoflow.linalg.predictor import Predictor


class StageSolver:
    """Solves F(u) = 0 on the free nodes, with u = g on the fixed ones.

    The adjoint takes r, the derivative of the objective with respect to u, and finds multipliers
    l and m such that the stage's share of any other derivative is that of l.F + m.G, where G is
    the form whose nodal values are g.
    """

    def __init__(
        self, workspace: Workspace, stage: Stage, settings: Solver, count: IterationCount
    ) -> None:
        self.name = stage.name
        self.parts = consecutive(list(stage.equations))
        self._workspace, self._stage, self._tolerance = workspace, stage, settings.tolerance
        self._settings, self._count = settings, count
        self._zero = np.zeros(sum(unknown.array.size for unknown in self.parts))
        self._constraints = [
            NodalValues(workspace, constraint, self.parts[constraint.unknown])
            for constraint in stage.constraints
        ]
        self._fixed = np.zeros(self._zero.size, dtype=bool)
        for index, constraint in enumerate(self._constraints):
            self._fixed[constraint.part] |= constraint.nodes
            for earlier in self._constraints[:index]:
                earlier.yield_to(constraint)
        self._controlled = [
            constraint for constraint in self._constraints if constraint.form.inputs
        ]

        terms = expanded(term for terms in stage.equations.values() for term in terms)
        functions = [unknown.function for unknown in self.parts]
        self._linear = all(degrees(term, functions)[1] <= 1 for term in terms)
        self.equations, self._jacobian = equations_and_jacobian(
            workspace, stage, self._linear, self._fixed, settings, count
        )
        self._multipliers = self.equations.multipliers
        strides = {"forward": int(self._linear or not stage.steady), "tangent": 1}
        strides |= {"adjoint": -1, "second": -1}
        self._predictors = {kind: Predictor(stride) for kind, stride in strides.items()}

    @property
    def multipliers(self) -> list[Variable]:
        return [
            *self._multipliers.values(),
            *(constraint.multiplier for constraint in self._controlled),
        ]

    def pullback(self, variable: Variable) -> LinearForm:
        """The derivative of l.F + m.G with respect to a variable, short of what `equations` add."""
        parts = self.equations.pullbacks(variable)
        parts += [
            constraint.form.pullback(constraint.multiplier, variable)
            for constraint in self._controlled
        ]
        return LinearForm.total(self._workspace, parts)

    def forward(self, step: int) -> None:
        """Set the unknowns, which hold their values of the step before."""
        previous = np.concatenate([unknown.array for unknown in self.parts])
        prescribed = self._prescribed(tangent=False)
        if self._linear:
            load = self.equations.load()
            solution = self._solve("forward", step, load, prescribed, previous)
        else:
            guess = self._predictors["forward"].guess(step, previous)
            guesses = (np.where(self._fixed, prescribed, values) for values in (guess, previous))
            solution = self._root_finder.solve(*guesses)
            self._predictors["forward"].record(step, solution)
        self._set(solution)
        if self._jacobian is None and not on_all(self._comm, np.isfinite(solution).all()):
            raise SolveError("a value is not finite")
        if self._stage.check:
            self._stage.check()

    def tangent(self, step: int) -> None:
        prescribed = self._prescribed(tangent=True)
        solution = self._solve("tangent", step, self.equations.tangent(), prescribed, self._zero)
        for unknown, part in self.parts.items():
            unknown.tangent.set(solution[part])

    def adjoint(self, step: int, second: bool = False) -> None:
        """Set the multipliers from the unknowns' adjoints, or their tangents from the second."""
        load = np.concatenate([v.second_adjoint if second else v.adjoint for v in self.parts])
        solution = self._solve("second" if second else "adjoint", step, load, None, self._zero)
        for unknown, part in self.parts.items():
            multiplier = self._multipliers[unknown]
            (multiplier.tangent if second else multiplier).set(solution[part])
        if self._controlled and self._jacobian:
            load += self._jacobian.multiply(solution, transpose=True)
        for constraint in self._controlled:
            multiplier = constraint.multiplier.tangent if second else constraint.multiplier
            multiplier.set(constraint.scale * load[constraint.part])

    def _solve(
        self, kind: str, step: int, load: Array, prescribed: Array | None, otherwise: Array
    ) -> Array:
        """Solve A x + load = 0 with prescribed values, or without them the transposed problem."""
        if self._jacobian is None:
            return self._zero if prescribed is None else prescribed
        self._jacobian.update()
        if prescribed is not None and any(constraint.form for constraint in self._constraints):
            load = load + self._jacobian.multiply(prescribed)
        predictor = self._predictors[kind]
        guess = predictor.guess(step, otherwise)
        solution = self._jacobian.solve(-load, guess, self._tolerance, prescribed is None)
        if self._jacobian.iterates:
            predictor.record(step, solution)
        return solution if prescribed is None else solution + prescribed

    def _prescribed(self, tangent: bool) -> Array:
        values = self._zero.copy()
        for constraint in self._constraints:
            constraint.add_to(values, tangent)
        return values

    def _set(self, values: Array) -> None:
        for unknown, part in self.parts.items():
            unknown.set(values[part])

    @property
    def _comm(self) -> MPI.Comm:
        return next(iter(self.parts)).space.mesh().comm

    @cached_property
    def _root_finder(self) -> RootFinder:
        def residual(values: Array) -> Array:
            self._set(values)
            return self.equations.residual()

        assert self._jacobian
        parts = {unknown.name: part for unknown, part in self.parts.items()}
        norms = FieldNorms(parts, self._fixed, self._comm)
        return RootFinder(self._stage, residual, self._jacobian, norms, self._settings, self._count)
