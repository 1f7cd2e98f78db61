"""What a scheme hands to the form stepper: equations, with no word on how to solve them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import ufl

from thermoflow.case.cycle import phase_of_step
from thermoflow.case.schema import Case
from thermoflow.schemes.variables import Variable


@dataclass(frozen=True, eq=False)
class Constraint:
    """The unknown equals `value` at the nodes of a `Domain.nodal_measure`."""

    unknown: Variable
    value: ufl.core.expr.Expr
    measure: ufl.Measure
    axis: int | None = None
    """The one component that is prescribed, if the others are free."""


@dataclass(frozen=True, eq=False)
class Componentwise:
    """A scalar operator that acts alike on each component of a vector: `terms` in `stand_in`.

    It is the derivative of those terms of the vector's equation that it `covers`. If it covers
    none, it only resembles that equation's.
    """

    vector: Variable
    stand_in: Variable
    terms: list[ufl.Form]
    covers: list[ufl.Form]


@dataclass(frozen=True, eq=False)
class Stage:
    """Unknowns that are solved for together, each with the terms of its residual.

    Where constraints share a node, the later one holds. A stage without any terms only sets its
    constraints.
    """

    name: str
    equations: dict[Variable, list[ufl.Form]]
    constraints: list[Constraint] = field(default_factory=list)
    pressure: Variable | None = None
    """The unknown that makes this a saddle-point problem."""
    floating: bool = False
    """Whether the equations leave the pressure's level open. Its mean is then zero."""
    steady: bool = False
    componentwise: Componentwise | None = None

    def uncovered(self, unknown: Variable) -> list[ufl.Form]:
        """The terms of an equation that the componentwise operator does not stand for."""
        covers = self.componentwise.covers if self.componentwise else []
        return [t for t in self.equations[unknown] if not any(t is each for each in covers)]


class Scheme:
    """`build(order, phase)` gives the stages of a step. Step n has at most order n.

    Each step begins by giving every key of `history` the value that its entry had after the last.
    """

    def __init__(
        self,
        case: Case,
        initial: Stage,
        build: Callable[[int, str | None], list[Stage]],
        history: dict[Variable, Variable],
    ) -> None:
        self._case, self._build, self.history = case, build, history
        self._stages: dict[object, tuple[Stage, ...]] = {None: (initial,)}

    def stages(self, step: int) -> tuple[Stage, ...]:
        """Steps of one order with the same boundary conditions get the very same stages."""
        order, phase = min(step, self._case.time.order), phase_of_step(self._case, step)
        kind = (order, *self._case.boundaries_during(phase)) if step else None
        if kind not in self._stages:
            self._stages[kind] = tuple(self._build(order, phase))
        return self._stages[kind]
