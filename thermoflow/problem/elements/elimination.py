"""Equalities that are linear in the controls, which are met by projecting onto them."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from ufl.algorithms.analysis import has_type
from ufl.classes import Grad, Integral

from thermoflow.adjoint.stepper import Array
from thermoflow.case.cycle import phase_of_step, phases
from thermoflow.errors import CaseError
from thermoflow.parallel import on_any
from thermoflow.problem.elements.constraint import Constraint
from thermoflow.problem.elements.controls import ElementControls
from thermoflow.schemes.equations import Equations
from thermoflow.schemes.krylov import IterationCount
from thermoflow.schemes.model import Model
from thermoflow.schemes.program import Program
from thermoflow.schemes.stage import Stage

MOST_ROWS = 4000
ROUND_OFF = 1e-9


class Elimination:
    """It takes those that need no solve: of controls, and of the velocity where that is prescribed.

    Bounds would not survive the projection, so with any on the controls involved it takes none.
    """

    def __init__(
        self, model: Model, controls: ElementControls, given: Sequence[Constraint]
    ) -> None:
        self._model, self._controls, self._comm = model, controls, controls.comm
        self._programs: dict[str | None, Program] = {}
        self._weights = (controls.lower < controls.upper) / controls.mass
        found = {each: rows for each in given if (rows := self._linear_rows(each))}
        self.names = [each.name for each in found]
        if not found:
            return
        self._rows = sparse.vstack([rows for rows, _ in found.values()], format="csr")
        self._wanted = np.concatenate([wanted for _, wanted in found.values()])
        gram = self._comm.allreduce((self._rows * self._weights @ self._rows.T).toarray())
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        self._inverse = scale[:, None] * linalg.pinvh(scale[:, None] * gram * scale) * scale
        miss = self._miss(self.project(controls.initial), affine=True)
        if (
            np.abs(miss).max()
            > ROUND_OFF * np.abs([*self._wanted, *self._miss(controls.initial, False)]).max()
        ):
            raise CaseError(
                f"constraints.{', '.join(self.names)}: no values of the controls meet all of that; "
                "give them more freedom in time, or constrain fewer steps"
            )

    def project(self, vector: Array, affine: bool = True) -> Array:
        """The nearest control that meets them, or without `affine` such a direction."""
        return vector - self._weights * (
            self._rows.T @ (self._inverse @ self._miss(vector, affine))
        )

    def project_derivative(self, derivative: Array) -> Array:
        return self._controls.mass * self.project(derivative / self._controls.mass, affine=False)

    def _miss(self, vector: Array, affine: bool) -> Array:
        return self._comm.allreduce(self._rows @ vector) - affine * self._wanted

    def _linear_rows(self, constraint: Constraint) -> tuple[sparse.csr_array, Array] | None:
        """A and b of A control = b, if the constraint is just that."""
        controls, equals = self._controls, constraint.settings.equals
        if (
            equals is None
            or len(constraint.steps) > MOST_ROWS
            or not self._needs_no_solve(constraint)
        ):
            return None
        first = controls.initial
        values, rows = self._evaluate(constraint, first)
        involved = abs(rows).sum(axis=0) > 0
        bounded = np.isfinite([controls.lower, controls.upper]).any(axis=0) & (self._weights > 0)
        kept = controls.join({c: np.full(c.shape, c.settings.divergence_free) for c in controls})
        if on_any(self._comm, (involved & (bounded | (kept > 0))).any()):
            return None
        change = (controls.typical(first) or 1) * np.sin(1.0 + np.arange(first.size) ** 2)
        others, _ = self._evaluate(constraint, first + change)
        predicted = values + self._comm.allreduce(rows @ change)
        if not np.abs(others - predicted).max() <= ROUND_OFF * np.abs([values, others]).max():
            return None
        offsets = values - self._comm.allreduce(rows @ first)
        return rows, (values if equals == "start" else equals) - offsets

    def _needs_no_solve(self, constraint: Constraint) -> bool:
        model, velocity = self._model, self._model.fields.get("velocity")
        for integral in constraint.function.integrals:
            unknowns = set(integral.gradient) - set(model.controls.values())
            if unknowns and not (
                unknowns == {velocity} and all(map(self._is_held, integral.parts))
            ):
                return False
        return True

    def _is_held(self, part: Integral) -> bool:
        """Whether it uses only values of the velocity that are prescribed in every phase."""
        if part.integral_type() == "cell" or has_type(part.integrand(), Grad):
            return False
        for phase in phases(self._model.case):
            measures = [each.measure for each in self._held(phase).constraints if each.axis is None]
            if not set(np.ravel(part.subdomain_id())) <= {
                k for m in measures for k in m.subdomain_id()
            }:
                return False
        return True

    def _held(self, phase: str | None) -> Stage:
        if not (velocity := self._model.fields.get("velocity")) or self._model.motion:
            return Stage("walls", {})
        return Stage(
            "walls", {velocity: []}, Equations(self._model, phase).constraints("velocity", velocity)
        )

    def _evaluate(self, constraint: Constraint, control: Array) -> tuple[Array, sparse.csr_array]:
        """Its values and their gradients."""
        model, controls, values, rows = self._model, self._controls, [], []
        inputs = list(model.controls.values())
        controls.assign(control)
        for step in constraint.steps:
            if (phase := phase_of_step(model.case, step)) not in self._programs:
                parts = (model.workspace, [self._held(phase)], inputs, model.case.solver)
                self._programs[phase] = Program(*parts, IterationCount())
            model.workspace.clock.set(model.case.time.at(step))
            controls.load(step)
            self._programs[phase].forward(step)
            values.append(constraint.function.value())
            for each in (*model.fields.values(), *controls.variables):
                each.adjoint[:] = 0
            controls.begin_collecting()
            constraint.function.add_gradient(1.0)
            self._programs[phase].adjoint(step)
            controls.collect(step)
            rows.append(sparse.csr_array(controls.collected()[None]))
        gather = sparse.csr_array(constraint.gathered(np.eye(len(rows))))
        return gather @ np.array(values), gather @ sparse.vstack(rows, format="csr")
