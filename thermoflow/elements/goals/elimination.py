"""Equalities that are linear in the controls, which are met by projecting onto them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from thermoflow.case.timing.cycle import phase_of_step
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_any
from thermoflow.elements.controls.controls import ElementControls
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.goals.constraint import Constraint
from thermoflow.elements.goals.linearity import is_linear_in_controls, prescribed_velocities
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.solvers.program import Program
from thermoflow.linalg.krylov import IterationCount
from thermoflow.problem.limits import ROUND_OFF, Target

MOST_ROWS = 4000


class Affine(NamedTuple):
    """A constraint's values, as rows @ control + offsets. Each rank has its own columns."""

    rows: sparse.csr_array
    offsets: Array
    target: Target


class Elimination:
    """It takes those that need no solve: of controls, and of the velocity where that is prescribed.

    Bounds would not survive the projection, so with any on the controls involved it takes none.
    """

    def __init__(
        self, conditions: Conditions, controls: ElementControls, constraints: Sequence[Constraint]
    ) -> None:
        self._conditions, self._discretisation = conditions, conditions.discretisation
        self._controls, self._comm = controls, controls.comm
        self._programs: dict[str | None, Program] = {}
        self._weights = (controls.lower < controls.upper) / controls.mass
        found = {limit: affine for limit in constraints if (affine := self._eliminable(limit))}
        self.names = [constraint.name for constraint in found]
        if not found:
            return
        self._rows = sparse.vstack([affine.rows for affine in found.values()], format="csr")
        self._wanted = np.concatenate([a.target.lower - a.offsets for a in found.values()])
        gram = self._comm.allreduce((self._rows * self._weights @ self._rows.T).toarray())
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        self._inverse = scale[:, None] * linalg.pinvh(scale[:, None] * gram * scale) * scale
        self._refuse_contradictions(found)
        for constraint, affine in found.items():
            constraint.target = affine.target

    def project(self, vector: Array, affine: bool = True) -> Array:
        """The nearest control that meets them, or without `affine` such a direction."""
        return vector - self._weights * (
            self._rows.T @ (self._inverse @ self._miss(vector, affine))
        )

    def project_derivative(self, derivative: Array) -> Array:
        """It is exactly zero where the equalities leave nothing of it but round-off."""
        mass, dot = self._controls.mass, self._controls.dot
        rest = mass * self.project(derivative / mass, affine=False)
        noise = (10 * ROUND_OFF) ** 2 * dot(derivative, derivative / mass)
        return np.zeros_like(rest) if dot(rest, rest / mass) < noise else rest

    def _miss(self, vector: Array, affine: bool) -> Array:
        return self._comm.allreduce(self._rows @ vector) - affine * self._wanted

    def _refuse_contradictions(self, found: dict[Constraint, Affine]) -> None:
        nearest, missed = self.project(self._controls.initial), {}
        for constraint, (rows, offsets, target) in found.items():
            violation = target.violation(self._comm.allreduce(rows @ nearest) + offsets)
            if not violation <= target.tolerance:
                missed[constraint] = violation
        if not missed:
            return
        cure = "give them more freedom in time, or constrain fewer steps"
        if len(missed) > 1:
            cure = f"see that these do not contradict one another, {cure}"
        for constraint in missed:
            if not on_any(self._comm, (abs(found[constraint].rows) @ self._weights).any()):
                cure = f"no free control changes {constraint.name}, so correct it or remove it"
        raise CaseError(
            f"constraints.{', '.join(constraint.name for constraint in missed)}: no values of the "
            f"controls meet all of that, and the nearest miss it by {max(missed.values()):.3g}; "
            f"{cure}"
        )

    def _eliminable(self, constraint: Constraint) -> Affine | None:
        controls, limit = self._controls, constraint.settings
        if limit.equals is None or len(constraint.steps) > MOST_ROWS:
            return None
        if not is_linear_in_controls(self._conditions, limit, constraint.steps):
            return None
        affine = self._linearise(constraint)
        involved = abs(affine.rows).sum(axis=0) > 0
        bounded = np.isfinite([controls.lower, controls.upper]).any(axis=0) & (self._weights > 0)
        is_kept = {c: c.settings.divergence_free or c is controls.shape for c in controls}
        kept = controls.join({c: np.full(c.shape, is_kept[c]) for c in controls})
        if on_any(self._comm, (involved & (bounded | (kept > 0))).any()):
            return None
        return affine if np.isfinite(affine.offsets).all() else None

    def _linearise(self, constraint: Constraint) -> Affine:
        """A row that is round-off beside the terms that were summed for it is set to zero.

        Scaled up like the others, it would confine the controls in a direction of no meaning.
        """
        first, comm = self._controls.initial, self._comm
        self._controls.assign(first)
        by_step = [self._evaluate(constraint, step) for step in constraint.steps]
        step_values, step_rows, step_sums = zip(*by_step, strict=True)
        gather = sparse.csr_array(constraint.gathered(np.eye(len(by_step))))
        values = gather @ np.array(step_values)
        rows = gather @ sparse.vstack(step_rows, format="csr")
        gross = (gather @ comm.allreduce(np.array(step_sums))).max()
        is_real = comm.allreduce(abs(rows).sum(axis=1)) > ROUND_OFF * gross
        rows = sparse.csr_array(rows * is_real[:, None])
        magnitude = gross * comm.allreduce(np.abs(first).max(initial=0), op=max)
        solver = self._discretisation.case.solver
        target = Target.at_start(constraint.settings, values.tolist(), magnitude, solver.tolerance)
        return Affine(rows, values - comm.allreduce(rows @ first), target)

    def _evaluate(self, constraint: Constraint, step: int) -> tuple[float, sparse.csr_array, float]:
        """Its value, its gradient, and this rank's sum of the sizes of the gradient's terms."""
        discretisation, controls = self._discretisation, self._controls
        program = self._program(phase_of_step(discretisation.case, step))
        discretisation.workspace.clock.set(discretisation.case.time.at(step))
        controls.load(step)
        program.forward(step)
        value = constraint.function.value()
        variables = [*discretisation.fields.values(), *controls.variables]
        for variable in variables:
            variable.adjoint[:] = 0
        controls.begin_collecting()
        constraint.function.add_gradient(1.0)
        program.adjoint(step)
        gross = sum(float(np.abs(variable.adjoint).sum()) for variable in variables)
        controls.collect(step)
        return value, sparse.csr_array(controls.collected()[None]), gross

    def _program(self, phase: str | None) -> Program:
        """It sets the prescribed velocities, and solves nothing."""
        if phase not in self._programs:
            discretisation, walls = (
                self._discretisation,
                prescribed_velocities(self._conditions, phase),
            )
            stage = Stage("walls", {wall.unknown: [] for wall in walls}, walls)
            if walls:
                stage = stage.sliding(self._conditions.slip.at_rest(walls[0].unknown))
            inputs = list(discretisation.inputs.controls.values())
            self._programs[phase] = Program(
                discretisation.workspace,
                [stage],
                inputs,
                discretisation.case.solver,
                IterationCount(),
            )
        return self._programs[phase]
