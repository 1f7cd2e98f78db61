"""What a scheme hands to the form stepper: equations, with no word on how to solve them."""

from dataclasses import dataclass, field

import ufl

from thermoflow.schemes.variables import Variable


@dataclass(frozen=True, eq=False)
class Constraint:
    """The unknown equals `value` at the nodes of a `Domain.nodal_measure`."""

    unknown: Variable
    value: ufl.core.expr.Expr
    measure: ufl.Measure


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
    component: tuple[Variable, list[ufl.Form]] | None = None
    """A scalar stand-in and its terms, if one operator acts on each component of the unknown."""


@dataclass(frozen=True)
class Scheme:
    """The stages of step 0, of step 1, and so on; the last list serves for all later steps."""

    programs: list[list[Stage]]
    history: dict[Variable, Variable]
    """Each step begins by giving every key the value that its entry had after the last step."""
