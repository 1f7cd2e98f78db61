"""The objective: its terms, and the weight of each at each step."""

from collections import Counter
from collections.abc import Iterator
from typing import Protocol

import firedrake as fd
import numpy as np

from thermoflow.case.loader import CaseFile
from thermoflow.case.sections.shape import DISTORTION
from thermoflow.case.timing.moments import observed_steps
from thermoflow.core.arrays import Array
from thermoflow.elements.goals.constraint import Constraint
from thermoflow.elements.goals.integrals import Integral
from thermoflow.elements.goals.quantities import Quantities
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.physics.terms.motion import distortion


class Term(Protocol):
    """A function of the variables' present values."""

    def value(self) -> float: ...

    def add_gradient(self, weight: float) -> None: ...

    def add_curvature(self, weight: float) -> None: ...


class SpanningTerm(Protocol):
    """A function of the variables at several steps. It keeps what it needs of each."""

    steps: list[int]

    def cost(self, step: int) -> float:
        """It is shown its steps in order, and gives its whole value at the last."""

    def note_tangent(self, step: int) -> None: ...

    def add_gradient(self, step: int) -> None: ...

    def add_curvature(self, step: int, gauss_newton: bool) -> None: ...

    def curvature(self, step: int) -> float:
        """At its last step, its whole Gauss-Newton curvature along the tangents."""


class Objective:
    """The sum of the terms, the penalties and what the constraints add to them."""

    def __init__(self, source: CaseFile, quantities: Quantities) -> None:
        discretisation, case = quantities.discretisation, source.case
        self._time = case.time
        self.names: list[str] = []
        self.factors = case.penalties()
        """The size of each penalty, which can change without any form being built anew."""
        self._integrated: list[tuple[int, Term]] = []
        self._observed: dict[int, list[tuple[int, Term, float]]] = {}
        self.spanning: dict[str, SpanningTerm] = {}
        self.stand_ins: dict[int, list[tuple[Term, float]]] | None = None
        """Weighted terms by their steps. If given, a gradient is theirs in place of ours."""
        terms: list[Term] = []
        for name, term in case.objective.items():
            terms.append(quantities.build(f"objective.{name}", term))
            self.add(name, terms[-1], observed_steps(case, term, source.frames))
        for name, control in case.controls.items():
            for kind in control.penalties:
                self.add(f"{name}_{kind}", _half_square(discretisation, name, kind), None)
        if case.shape:
            self.factors[DISTORTION] = case.shape.distortion_penalty or 0.0
            self.add(DISTORTION, _distortion(discretisation), [case.time.steps])
        self.constraints = [Constraint(source, quantities, name) for name in case.constraints]
        self.names += case.constraints
        self._uncompiled = [*terms, *(constraint.function for constraint in self.constraints)]

    def add(self, name: str, term: Term, steps: list[int] | None) -> None:
        """Count a term at some steps, or integrate it over time. Terms of one name are summed."""
        if name not in self.names:
            self.names.append(name)
        if steps is None:
            self._integrated.append((self.names.index(name), term))
        for step, count in Counter(steps).items():
            self._observed.setdefault(step, []).append((self.names.index(name), term, count))

    def add_spanning(self, name: str, term: SpanningTerm) -> None:
        self.names.append(name)
        self.spanning[name] = term

    def values(self, step: int) -> Array:
        # All are compiled at the first step, where a stop loses nothing, whenever they count.
        while self._uncompiled:
            self._uncompiled.pop().value()
        result = np.zeros(len(self.names))
        for index, term, weight in self._active(step):
            result[index] += weight * term.value()
        for constraint in self.constraints:
            result[self.names.index(constraint.name)] = constraint.cost(step)
        for name, spanning in self.spanning.items():
            result[self.names.index(name)] = spanning.cost(step)
        return result

    def add_gradient(self, step: int) -> None:
        if self.stand_ins is not None:
            for term, weight in self.stand_ins.get(step, ()):
                term.add_gradient(weight)
            return
        for _, term, weight in self._active(step):
            term.add_gradient(weight)
        for constraint in self.constraints:
            constraint.add_gradient(step)
        for spanning in self.spanning.values():
            spanning.add_gradient(step)

    def note_tangent(self, step: int) -> None:
        for constraint in self.constraints:
            constraint.note_tangent(step)
        for spanning in self.spanning.values():
            spanning.note_tangent(step)

    def add_curvature(self, step: int) -> None:
        for _, term, weight in self._active(step):
            term.add_curvature(weight)
        for constraint in self.constraints:
            constraint.add_curvature(step)

    def add_spanning_curvature(self, step: int, gauss_newton: bool) -> None:
        for spanning in self.spanning.values():
            spanning.add_curvature(step, gauss_newton)

    def spanning_curvature(self, step: int) -> float:
        return sum(spanning.curvature(step) for spanning in self.spanning.values())

    def _active(self, step: int) -> Iterator[tuple[int, Term, float]]:
        for index, term in self._integrated if step > 0 else ():
            yield index, term, self._time.weight * self.factors.get(self.names[index], 1.0)
        for index, term, count in self._observed.get(step, ()):
            yield index, term, count * self.factors.get(self.names[index], 1.0)


def _distortion(discretisation: Discretisation) -> Integral:
    """The mean over all cells, in which small ones count as much as large."""
    assert discretisation.shape
    domain = discretisation.domain
    per_cell = domain.plain_measure(None)(degree=1)
    share = 1 / domain.cell_size**domain.dimension
    weight = fd.Constant(1 / fd.assemble(share * per_cell))
    integrand = weight * share * distortion(discretisation.shape.function)
    return Integral(discretisation.workspace, integrand * per_cell)


def _half_square(discretisation: Discretisation, name: str, kind: str) -> Integral:
    penalised, on, domain = (
        discretisation.inputs.penalised[name],
        discretisation.case.controls[name].on,
        discretisation.domain,
    )
    value = penalised.deviation.function
    # The norm of a uniform control is over time alone.
    half = fd.Constant(1 / 2 / (1 if on else domain.size(None)))
    if kind == "rate_penalty" and penalised.rate:
        value = penalised.rate.function
    elif kind == "fractional_penalty" and penalised.extension:
        value, on = fd.grad(penalised.extension.function), None
    elif kind == "gradient_penalty":
        value = domain.slope(value, on)
    return Integral(discretisation.workspace, half * fd.inner(value, value) * domain.measure(on, 4))
