"""Forms that are set up once and then assembled at every step."""

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import holds_one_number
from thermoflow.internals.backend import Assembler, Entities, backend

if TYPE_CHECKING:
    from thermoflow.elements.forms.kernels.assemblers import MeshKernels

# Summing a matrix from its cells' own takes 0.4 of the time of inserting their entries one by one.
# Up to so many nodes a rank, the cells' own matrices take a few hundred megabytes at most.
MOST_NODES = 100_000

T = TypeVar("T")


class _Prepared(Generic[T]):
    """A form with its assembler."""

    def __init__(self, assembler: Assembler[T]) -> None:
        self._assembler = assembler

    def assemble(self) -> T:
        """Its value for the present coefficients. Collective."""
        return self._assembler.assemble()

    def within(self, entities: Entities | None) -> Self:
        """The form over some of its cells or facets, or over all. The two may share storage."""
        if entities is None:
            return self
        restricted = copy.copy(self)
        restricted._assembler = self._assembler.within(entities)
        return restricted


class Number(_Prepared[float]):
    """A form without arguments. Firedrake compiles it, unless it is given `kernels`."""

    def __init__(self, form: ufl.Form, kernels: "MeshKernels | None" = None) -> None:
        super().__init__((kernels or backend()).number(form))


class Vector(_Prepared[Array]):
    """A linear form, assembled into the same storage each time."""

    def __init__(self, form: ufl.Form, kernels: "MeshKernels | None" = None) -> None:
        space, compiler = form.arguments()[0].function_space(), kernels or backend()
        if holds_one_number(space):
            super().__init__(_OnFirstRank(compiler.number(summed_up(form)), space.mesh().comm.rank))
        else:
            super().__init__(compiler.vector(form))


@dataclass(frozen=True)
class _OnFirstRank:
    """A number as a vector, whose only entry rank 0 owns."""

    number: Assembler[float]
    rank: int

    def assemble(self) -> Array:
        return np.array([self.number.assemble()])[: self.rank == 0]

    def within(self, entities: Entities) -> "_OnFirstRank":
        return _OnFirstRank(self.number.within(entities), self.rank)


def summed_up(form: ufl.Form) -> ufl.Form:
    """A linear form with 1 in the place of its test function."""
    return ufl.replace(expand_derivatives(form), {form.arguments()[0]: ufl.as_ufl(1.0)})


class CellMatrices:
    """A bilinear form on a scalar space, summed from a stored matrix for each cell."""

    def __init__(self, form: ufl.Form) -> None:
        self._assemble = backend().cell_matrices(form)

    @staticmethod
    def suits(form: ufl.Form) -> bool:
        """Whether a form is on one scalar space that is small enough."""
        test, trial = (argument.function_space() for argument in form.arguments())
        small = test.dim() <= MOST_NODES * test.mesh().comm.size
        return small and test == trial and not test.value_shape

    def assemble(self) -> PETSc.Mat:
        """The matrix for the present coefficients, in the same storage each time."""
        return self._assemble()
