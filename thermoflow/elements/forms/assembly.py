"""Matrices that forms share, and that are assembled only when their inputs have changed."""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import extract_type

from thermoflow.core.spaces import holds_one_number
from thermoflow.elements.forms.loops import CellMatrices, Number, Vector
from thermoflow.elements.forms.symbolic import Degrees, degrees
from thermoflow.elements.forms.variables import Clock, NumberVariable, Variable
from thermoflow.geometry.domain import Measure
from thermoflow.internals.backend import backend
from thermoflow.linalg.csr import from_rows, own_rows

if TYPE_CHECKING:  # Only cases that use them need to load CasADi.
    from thermoflow.elements.forms.kernels.assemblers import MeshKernels

# An entry below this share of the largest in its row is what round-off has left of a zero.
ROUND_OFF = 1e-14


class Workspace:
    """The variables of one model, and the matrices that its forms share.

    Affine terms are applied as matrices unless it is `frugal`. On a large 3D mesh those would
    fill the memory, to save a small share of the time. With `kernels`, the forms that suit those
    are compiled by them, and not by Firedrake.
    """

    def __init__(self, dx: Measure, frugal: bool, kernels: "MeshKernels | None" = None) -> None:
        self.dx = dx
        self.frugal = frugal
        self.kernels = kernels
        self.clock = Clock()
        self._variables: dict[fd.Function, Variable] = {}
        self._matrices: dict[Hashable, Matrix] = {}

    def variable(self, space: fd.FunctionSpace, name: str) -> Variable:
        """A new variable, which forms of this workspace may then depend on."""
        variable = (NumberVariable if holds_one_number(space) else Variable)(space, name)
        self._variables[variable.function] = variable
        return variable

    def inputs(self, form: ufl.Form) -> list[Variable]:
        """The variables among a form's coefficients."""
        known = self._variables
        return [known[function] for function in form.coefficients() if function in known]

    def variable_of(self, function: fd.Function) -> Variable | None:
        """The variable that holds a function; None if the function is constant in a run."""
        return self._variables.get(function)

    def degrees(self, form: ufl.Form) -> Degrees:
        """A form's degrees in all variables together. One that depends on time has no highest."""
        functions = [variable.function for variable in self.inputs(form)]
        return degrees(form, functions, self.clock.terminals)

    def compiles(self, *forms: ufl.Form) -> bool:
        """Whether our own kernels take all these forms."""
        return self.kernels is not None and all(map(self.kernels.suits, forms))

    def number(self, form: ufl.Form) -> Number:
        return Number(form, self.kernels if self.compiles(form) else None)

    def vector(self, form: ufl.Form) -> Vector:
        """Its result lasts until this or any other vector of the workspace is assembled."""
        return Vector(form, self.kernels if self.compiles(form) else None)

    def versions(self, terminals: Iterable[object]) -> "list[Variable | Clock]":
        """What tells by its `version` that one of some Functions and Constants has changed."""
        terminals = list(terminals)
        found: list[Variable | Clock] = [
            self._variables[terminal] for terminal in terminals if terminal in self._variables
        ]
        if any(terminal is timed for terminal in terminals for timed in self.clock.terminals):
            found.append(self.clock)
        return found

    def matrix(self, form: ufl.Form, full_pattern: bool = False, blocked: bool = False) -> "Matrix":
        """A form's matrix. Equal forms get the same one, so fields share their convection."""
        constants = _constants_in(form)
        spaces = tuple(argument.function_space() for argument in form.arguments())
        key = (form.signature(), form.coefficients(), constants, spaces, full_pattern, blocked)
        if key not in self._matrices:
            inputs = self.versions([*form.coefficients(), *constants])
            self._matrices[key] = Matrix(form, inputs, full_pattern, blocked)
        return self._matrices[key]


class Matrix:
    """A bilinear form, with the matrix that it had when its inputs last changed.

    With a `full_pattern` it stores all entries that a cell can couple, so that such matrices on one
    space add up entry by entry. One between two vector spaces can be `blocked`: stored with one
    index for each pair of nodes.
    """

    def __init__(
        self, form: ufl.Form, inputs: list[Variable | Clock], full_pattern: bool, blocked: bool
    ) -> None:
        self._form = form
        self._inputs = inputs
        self._full_pattern = full_pattern
        self._type = "baij" if blocked else "aij"
        self._assembled: list[int] | None = None
        self._matrix: PETSc.Mat
        self._copies: dict[bytes, Matrix] = {}

    def for_present_constants(self) -> "Matrix":
        """A copy that keeps the values that its Constants now have. It must have no inputs."""
        key = b"".join(constant.dat.data_ro.tobytes() for constant in self._constants)
        if not key:
            return self
        if key not in self._copies:
            fixed = self._copies[key] = Matrix(self._form, [], full_pattern=False, blocked=False)
            fixed._matrix = without_zeros(self._assemble())
            fixed._assembled = fixed.version
        return self._copies[key]

    @property
    def version(self) -> list[int]:
        """A value that changes whenever one of the inputs does."""
        return [source.version for source in self._inputs]

    def current(self) -> PETSc.Mat:
        """The matrix at the inputs' present values. Collective."""
        if (version := self.version) != self._assembled:
            if self._inputs or self._full_pattern:
                self._matrix = self._assemble()
            else:
                self._matrix = self._assemble_for_good()
            self._assembled = version
        return self._matrix

    def _assemble_for_good(self) -> PETSc.Mat:
        """A matrix that will never change, and so need not keep room for its zeros."""
        whole = fd.assemble(self._form, mat_type=self._type).petscmat
        if self._type != "aij":
            return whole
        pruned = without_zeros(whole)
        whole.destroy()
        return pruned

    @cached_property
    def _constants(self) -> tuple[fd.Constant, ...]:
        return _constants_in(self._form)

    @cached_property
    def _assemble(self) -> Callable[[], PETSc.Mat]:
        if self._inputs and CellMatrices.suits(self._form):
            return CellMatrices(self._form).assemble
        return backend().matrix(self._form, self._type, self._full_pattern)


def _constants_in(form: ufl.Form) -> tuple[fd.Constant, ...]:
    """A form's Constants, in the order in which they were made."""
    return tuple(sorted(extract_type(form, fd.Constant), key=lambda constant: constant.count()))


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy of a matrix without the entries that are zero to round-off.

    Firedrake gives vector fields dense blocks, although most terms couple no components.
    """
    rows = own_rows(matrix)
    sizes = np.abs(rows.data)
    counts = np.diff(rows.indptr)
    largest = np.maximum.reduceat(sizes, rows.indptr[:-1][counts > 0])
    rows.data[sizes < np.repeat(ROUND_OFF * largest, counts[counts > 0])] = 0
    rows.eliminate_zeros()
    return from_rows(rows, matrix.comm, matrix.getLocalSize()[1])
