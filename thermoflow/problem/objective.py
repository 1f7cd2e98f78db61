"""The objective: its terms, and the weight of each at each step."""

from collections import Counter
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from thermoflow.adjoint.stepper import Array
from thermoflow.problem.quantities import Formula, Integral, Quantities
from thermoflow.schemes.model import Model


class Objective:
    def __init__(self, quantities: Quantities) -> None:
        model = quantities.model
        self._time = model.case.time
        self._terms: dict[str, tuple[Integral | Formula, Counter[int] | None]] = {
            name: (quantities.build(f"objective.{name}", term), self._chosen_steps(term.when))
            for name, term in model.case.objective.items()
        }
        for name, control in model.case.controls.items():
            for kind, penalty in control.penalties.items():
                # The norm of a uniform control is over time alone.
                weight = fd.Constant(penalty / 2 / (1 if control.on else model.domain.size(None)))
                value = _penalised(model, name, kind)
                form = weight * fd.inner(value, value) * model.domain.measure(control.on, 4)
                self._terms[f"{name}_{kind}"] = (Integral(model.workspace, form), None)
        self.names = list(self._terms)

    def values(self, step: int) -> Array:
        result = np.zeros(len(self.names))
        for index, term, weight in self._active(step):
            result[index] = weight * term.value()
        return result

    def add_gradient(self, step: int) -> None:
        for _, term, weight in self._active(step):
            term.add_gradient(weight)

    def add_curvature(self, step: int) -> None:
        for _, term, weight in self._active(step):
            term.add_curvature(weight)

    def _active(self, step: int) -> Iterator[tuple[int, Integral | Formula, float]]:
        for index, (term, chosen) in enumerate(self._terms.values()):
            if weight := self._time.weight * (step > 0) if chosen is None else chosen[step]:
                yield index, term, weight

    def _chosen_steps(self, when: str | list[float]) -> Counter[int] | None:
        """How often each step counts; None for the integral over time."""
        if when == "steps" or self._time.steady:
            return None
        if isinstance(when, str):
            return Counter([self._time.steps])
        return Counter(round(moment / self._time.weight) for moment in when)


def _penalised(model: Model, name: str, kind: str) -> Expr:
    if kind == "rate_penalty":
        return model.control_rates[name].function
    field = model.controls[name].function
    if kind == "penalty":
        return field
    slope = fd.grad(field)
    if not model.domain.places.is_boundary(model.case.controls[name].on):
        return slope
    normal = fd.FacetNormal(model.domain.mesh)
    return fd.dot(slope, fd.Identity(len(normal)) - fd.outer(normal, normal))
