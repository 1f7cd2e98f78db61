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
from thermoflow.elements.forms.guides import Guide
from thermoflow.elements.forms.nodal import NodalValues
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.symbolic import degrees, expanded
from thermoflow.elements.forms.variables import Variable, consecutive
from thermoflow.elements.solvers.choice import equations_and_jacobian, equations_of
from thermoflow.elements.solvers.jacobian import Held
from thermoflow.elements.solvers.reaction_jacobian import reaction_entries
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
        self._zero = np.broadcast_to(0.0, sum(unknown.array.size for unknown in self.parts))
        self._constraints = [
            NodalValues(workspace, constraint, self.parts[constraint.unknown])
            for constraint in stage.constraints
        ]
        self._fixed = stage.vacant()
        for index, constraint in enumerate(self._constraints):
            self._fixed[constraint.part] |= constraint.nodes
            for earlier in self._constraints[:index]:
                earlier.yield_to(constraint)
        guides = [
            Guide(workspace, sliding, self._fixed[self.parts[sliding.unknown]])
            for sliding in stage.slidings
        ]
        for guide in guides:
            self._hold(guide)
        self._guides = [guide for guide in guides if not guide.reaction]
        """Those that no equation of the stage stands for."""
        self._valued = {
            workspace.variable(constraint.unknown.space, "prescribed"): constraint
            for constraint in self._constraints
            if expanded(constraint.terms)
        }
        """The constraints whose values are not zero, each under a variable that stands for it."""
        integrals = {key: constraint.terms for key, constraint in self._valued.items()}
        self._values = equations_of(workspace, Stage(stage.name, integrals))
        self._is_controlled = any(workspace.inputs(t) for own in integrals.values() for t in own)

        terms = expanded(term for terms in stage.equations.values() for term in terms)
        functions = [unknown.function for unknown in self.parts]
        self._linear = all(degrees(term, functions)[1] <= 1 for term in terms)
        held = Held(self._fixed, [guide for guide in guides if guide.is_oblique])
        self._equations, self._jacobian = equations_and_jacobian(
            workspace, stage, self._linear, held, settings, count
        )
        self._multipliers = self._equations.multipliers
        strides = {"forward": int(self._linear or not stage.steady), "tangent": 1}
        strides |= {"adjoint": -1, "second": -1}
        self._predictors = {kind: Predictor(stride) for kind, stride in strides.items()}

    @property
    def multipliers(self) -> list[Variable]:
        return [*self._multipliers.values(), *self._values.multipliers.values()]

    def add_adjoints(self, earlier: object) -> None:
        """Add what `pullback` leaves out. The solver that is `earlier` in the step comes next."""
        self._equations.add_adjoints(
            earlier._equations if isinstance(earlier, StageSolver) else None
        )
        self._values.add_adjoints(None)

    def add_own_curvature(self) -> None:
        for pairing in (self._equations, self._values):
            pairing.add_own_curvature()

    def add_second_adjoints(self, gauss_newton: bool) -> None:
        for pairing in (self._equations, self._values):
            pairing.add_second_adjoints(gauss_newton)

    def pullback(self, variable: Variable) -> LinearForm:
        """The derivative of l.F + m.G with respect to a variable, less what is added at once."""
        parts = [*self._equations.pullbacks(variable), *self._values.pullbacks(variable)]
        return LinearForm.total(self._workspace, parts)

    def forward(self, step: int) -> None:
        """Set the unknowns, which hold their values of the step before."""
        guesses_count = not (self._linear and self._jacobian and not self._jacobian.iterates)
        previous = np.concatenate([u.array for u in self.parts]) if guesses_count else self._zero
        prescribed = self._prescribed(tangent=False)
        if self._linear:
            load = self._equations.load()
            solution = self._solve("forward", step, load, prescribed, previous)
        else:
            guess = self._predictors["forward"].guess(step, previous)
            guesses = (np.where(self._fixed, prescribed, values) for values in (guess, previous))
            solution = self._root_finder.solve(*map(self._slid, guesses))
            self._predictors["forward"].record(step, solution)
        self._set(solution)
        if self._jacobian is None and not on_all(self._comm, np.isfinite(solution).all()):
            raise SolveError("a value is not finite")
        if self._stage.check:
            self._stage.check()

    def tangent(self, step: int) -> None:
        prescribed = self._prescribed(tangent=True)
        solution = self._solve("tangent", step, self._equations.tangent(), prescribed, self._zero)
        for unknown, part in self.parts.items():
            unknown.tangent.set(solution[part])

    def adjoint(self, step: int, second: bool = False) -> None:
        """Set the multipliers from the unknowns' adjoints, or their tangents from the second."""
        load = np.concatenate([v.second_adjoint if second else v.adjoint for v in self.parts])
        solution = self._solve("second" if second else "adjoint", step, load, None, self._zero)
        for unknown, part in self.parts.items():
            multiplier = self._multipliers[unknown]
            (multiplier.tangent if second else multiplier).set(solution[part])
        if not self._is_controlled:
            return
        if self._jacobian:
            load += self._jacobian.multiply(solution, transpose=True)
        self._slid(load)
        for key, constraint in self._valued.items():
            multiplier = self._values.multipliers[key]
            (multiplier.tangent if second else multiplier).set(
                constraint.scale * load[constraint.part]
            )

    def _solve(
        self, kind: str, step: int, load: Array, prescribed: Array | None, otherwise: Array
    ) -> Array:
        """Solve A x + load = 0 with prescribed values, or without them the transposed problem."""
        if self._jacobian is None:
            return self._zero if prescribed is None else prescribed
        self._jacobian.update()
        lift = prescribed if self._valued else None
        rhs = -load if lift is None else -load - self._jacobian.multiply(lift)
        predictor = self._predictors[kind]
        guess = predictor.guess(step, otherwise)
        solution = self._jacobian.solve(rhs, guess, self._tolerance, prescribed is None)
        if self._jacobian.iterates:
            predictor.record(step, solution)
        return solution if lift is None else solution + lift

    def _prescribed(self, tangent: bool) -> Array:
        if not self._valued:
            return self._zero
        values = np.zeros_like(self._zero)
        integrals = self._values.tangent() if tangent else self._values.residual()
        for key, constraint in self._valued.items():
            constraint.add_to(values, integrals[self._values.parts[key]])
        return self._slid(values)

    def _hold(self, guide: Guide) -> None:
        """Fix what it holds along the mesh's axes, and any multipliers with nothing to hold."""
        if not guide.is_oblique:
            self._fixed[self.parts[guide.unknown]][guide.entries[guide.held]] = True
        if guide.reaction:
            idle = self._fixed[self.parts[guide.reaction.unknown]]
            idle[:] = True
            idle[reaction_entries(guide)] = ~(guide.normals * guide.free[:, None, :]).any(axis=2)

    def _slid(self, values: Array) -> Array:
        """The same array, from which the parts along fixed normals have been taken."""
        for guide in self._guides:
            guide.project(values[self.parts[guide.unknown]])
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
            return self._slid(self._equations.residual())

        assert self._jacobian
        parts = {unknown.name: part for unknown, part in self.parts.items()}
        norms = FieldNorms(parts, self._fixed, self._comm)
        return RootFinder(self._stage, residual, self._jacobian, norms, self._settings, self._count)
