"""What a scheme hands to the form stepper: equations, with no word on how to solve them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import holds_one_number
from thermoflow.elements.forms.variables import Variable


@dataclass(frozen=True, eq=False)
class Prescription:
    """The unknown equals `value` at the nodes of a `Domain.nodal_measure`."""

    unknown: Variable
    value: ufl.core.expr.Expr
    measure: ufl.Measure
    axis: int | None = None
    """The one component that is prescribed, if the others are free."""


@dataclass(frozen=True, eq=False)
class NumberIntegral:
    """A number equals the sum of some integrals, each of which holds its test function."""

    unknown: Variable
    terms: list[ufl.Form]
    axis: None = None


@dataclass(frozen=True, eq=False)
class Reaction:
    """Lagrange multipliers for a `Sliding` whose normals or values follow other variables.

    They make that an equation like any other, so its derivatives need no code of their own.
    """

    unknown: Variable
    """At each node, its component k is the multiplier of normal k."""
    normals: Sequence[ufl.Form]
    """Linear forms, whose entries at a node are its normals."""
    terms: dict[Variable, list[ufl.Form]]
    """What it adds to the vector's equation, and its own."""


@dataclass(frozen=True, eq=False)
class Sliding:
    """At some nodes, a vector has no part along some normals. Its equation holds across them.

    A prescribed value loses that part too. With a `reaction`, the part is the one that its terms
    ask for, and a prescribed value stays whole.
    """

    unknown: Variable
    nodes: NDArray[np.intp]
    """Among this rank's own."""
    normals: Array
    """On the mesh at rest, over (node, normal, axis). A node that has fewer has zeros."""
    reaction: Reaction | None = None


@dataclass(frozen=True, eq=False)
class Vacancy:
    """Nodes at which an unknown has no equation, as in a solid. It is zero there."""

    unknown: Variable
    entries: NDArray[np.bool_]
    """Over the unknown's array."""
    count: int
    """That of the entries on all ranks."""


@dataclass(frozen=True, eq=False)
class Pocket:
    """A body of fluid whose equations leave the pressure's level open."""

    nodes: NDArray[np.intp] | slice
    """This rank's own nodes of the pressure in it."""
    volumes: Callable[[], Array]
    """It gives their shares of its volume. Collective."""


@dataclass(frozen=True, eq=False)
class Clamp:
    """Terms of a vector's equation that hold it on some boundaries, and may outweigh all others."""

    terms: list[ufl.Form]
    nodes: ufl.Measure
    """The `Domain.nodal_measure` of those boundaries."""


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
    clamp: Clamp | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """Unknowns that are solved for together, each with the terms of its residual.

    Where constraints share a node, the later one holds. A stage without any terms only sets its
    constraints.
    """

    name: str
    equations: dict[Variable, list[ufl.Form]]
    constraints: Sequence[Prescription | NumberIntegral] = ()
    pressure: Variable | None = None
    """Beside other fields, it makes this a saddle-point problem."""
    floating: Sequence[Pocket] = ()
    """Where the equations leave the pressure's level open. Its mean over each is then zero."""
    vacancies: Sequence[Vacancy] = ()
    slidings: Sequence[Sliding] = ()
    """They are added by `sliding`."""
    steady: bool = False
    componentwise: Componentwise | None = None
    """Only a stage that has one can be solved by blocks."""
    lumped: bool = False
    """Whether the componentwise operator is diagonal, and is the Jacobian of every unknown."""
    elliptic: bool = False
    """Whether its matrix is a symmetric and positive one of Laplace's kind."""
    stiff: bool = False
    """Whether it holds so large a penalty that round-off costs it some digits."""
    check: Callable[[], None] | None = None
    """Raises a SolveError if the solution is of no use."""

    @property
    def numbers(self) -> list[Variable]:
        """The unknowns that are single numbers."""
        return [unknown for unknown in self.equations if holds_one_number(unknown.space)]

    @property
    def size(self) -> int:
        """The number of its unknowns' values on all ranks, short of the vacant ones."""
        total = sum(unknown.space.dim() for unknown in self.equations)
        return total - sum(vacancy.count for vacancy in self.vacancies)

    def vacant(self) -> NDArray[np.bool_]:
        """The vacant entries of an array that holds its unknowns one after another."""
        entries = {vacancy.unknown: vacancy.entries for vacancy in self.vacancies}
        return np.concatenate(
            [entries.get(unknown, np.zeros(unknown.array.size, bool)) for unknown in self.equations]
        )

    def sliding(self, slidings: Sequence[Sliding]) -> "Stage":
        """The stage with these, and with the unknowns and terms of their reactions."""
        equations = dict(self.equations)
        for reaction in (sliding.reaction for sliding in slidings if sliding.reaction):
            for unknown, terms in reaction.terms.items():
                equations[unknown] = [*equations.get(unknown, ()), *terms]
        return replace(self, equations=equations, slidings=[*self.slidings, *slidings])

    def without_reactions(self) -> "Stage":
        """The equations of its other unknowns."""
        reactions = [sliding.reaction.unknown for sliding in self.slidings if sliding.reaction]
        others = {u: terms for u, terms in self.equations.items() if u not in reactions}
        return replace(self, equations=others)

    def without_numbers(self) -> "Stage":
        """The equations of the fields alone."""
        fields = {u: terms for u, terms in self.equations.items() if not holds_one_number(u.space)}
        return replace(self, equations=fields)

    def uncovered(self, unknown: Variable) -> list[ufl.Form]:
        """The terms of an equation that the componentwise operator does not stand for."""
        covers = self.componentwise.covers if self.componentwise else []
        return [t for t in self.equations[unknown] if not any(t is covered for covered in covers)]


@dataclass(frozen=True, eq=False)
class NumberStage:
    """Numbers that are solved for together. Their residuals hold nothing that varies in space."""

    name: str
    equations: dict[Variable, ufl.core.expr.Expr]
    evolves: bool = False
    """Whether each residual is a derivative in time, less its rate."""


AnyStage = Stage | NumberStage
