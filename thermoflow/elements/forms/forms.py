"""Linear forms and functionals, split once into what is constant and what is not.

A term that is affine in the variables becomes a vector and some matrices, assembled once; the same
matrices serve its tangent and, transposed, its adjoint. All other terms are assembled together,
and UFL differentiates them.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import holds_one_number
from thermoflow.elements.forms.assembly import Matrix, Workspace
from thermoflow.elements.forms.loops import Number, Vector
from thermoflow.elements.forms.symbolic import degrees, expanded
from thermoflow.elements.forms.variables import Variable, wrap
from thermoflow.internals.backend import Entities


@dataclass(frozen=True)
class Product:
    """A constant matrix, or its transpose, times a variable."""

    matrix: Matrix
    variable: Variable
    transposed: bool = False


class Variant:
    """One of several uses of a form: values for its Constants, and perhaps its cells or facets."""

    def __init__(
        self, constants: Sequence[fd.Constant], values: Sequence[float], entities: Entities | None
    ) -> None:
        arrays = [constant.dat.data for constant in constants]
        self._settings = list(zip(arrays, values, strict=True))
        self.entities = entities

    def load(self) -> None:
        """Give the Constants this variant's values."""
        for array, value in self._settings:
            array[0] = value


class LinearForm:
    """A vector that depends on variables: offsets + products + general terms."""

    def __init__(
        self,
        workspace: Workspace,
        offsets: Sequence[ufl.Form] = (),
        products: Sequence[Product] = (),
        general: Sequence[ufl.Form] = (),
    ) -> None:
        self._workspace = workspace
        self._offsets = list(offsets)
        self._products = list(products)
        self._general = list(general)
        self._tangents: dict[frozenset[Variable], LinearForm] = {}

    @classmethod
    def split(cls, workspace: Workspace, terms: Iterable[ufl.Form]) -> "LinearForm":
        """The sum of some terms, with each affine one turned into an offset and matrices."""
        offsets, general = [], []
        blocks: dict[Variable, list[ufl.Form]] = {}
        for term in expanded(terms):
            lowest, highest = workspace.degrees(term)
            inputs = workspace.inputs(term)
            spaces = [term.arguments()[0].function_space(), *(v.space for v in inputs)]
            has_no_matrix = workspace.frugal or any(map(holds_one_number, spaces))
            if highest > 1 or (highest and has_no_matrix):
                general.append(term)
                continue
            if lowest == 0:
                zeros = {variable.function: fd.Function(variable.space) for variable in inputs}
                offsets.append(ufl.replace(term, zeros))
            for variable in inputs:
                block = ufl.derivative(term, variable.function, fd.TrialFunction(variable.space))
                blocks.setdefault(variable, []).extend(expanded([block]))
        products = [
            Product(workspace.matrix(sum(parts)), variable)
            for variable, parts in blocks.items()
            if parts
        ]
        return cls(workspace, offsets, products, general)

    @classmethod
    def total(cls, workspace: Workspace, forms: Sequence["LinearForm"]) -> "LinearForm":
        """The sum of forms, whose general terms then take one assembly between them."""
        return cls(
            workspace,
            [offset for form in forms for offset in form._offsets],
            [product for form in forms for product in form._products],
            [term for form in forms for term in form._general],
        )

    def __bool__(self) -> bool:
        return bool(self._offsets or self._products or self._general)

    @cached_property
    def inputs(self) -> list[Variable]:
        """The variables that the form depends on, each once."""
        variables = [product.variable for product in self._products]
        for term in self._general:
            variables += self._workspace.inputs(term)
        return list(dict.fromkeys(variables))

    def add_to(self, result: Array, scale: float = 1.0) -> None:
        """Add the form's value at the variables' present values."""
        if self._offsets:
            result += scale * self._offset
        if self._products:
            array, vec = self._scratch
            for product in self._products:
                matrix = product.matrix.current()
                multiply = matrix.multTranspose if product.transposed else matrix.mult
                multiply(product.variable.vec, vec)
                result += scale * array
        for assembler in self._assemblers:
            result += scale * assembler.assemble()

    def at_zero(self, unknowns: Collection[Variable]) -> "LinearForm":
        """The form less the work that yields nothing while these variables are zero."""
        functions = [unknown.function for unknown in unknowns]
        return LinearForm(
            self._workspace,
            self._offsets,
            [product for product in self._products if product.variable not in unknowns],
            [term for term in self._general if degrees(term, functions)[0] == 0],
        )

    def tangent(self, fixed: frozenset[Variable] = frozenset()) -> "LinearForm":
        """The derivative along the tangents of all variables but the fixed ones."""
        if fixed not in self._tangents:
            products = [
                Product(product.matrix, product.variable.tangent, product.transposed)
                for product in self._products
                if product.variable not in fixed
            ]
            general = expanded(
                ufl.derivative(term, variable.function, variable.tangent.function)
                for term in self._general
                for variable in self._workspace.inputs(term)
                if variable not in fixed
            )
            self._tangents[fixed] = LinearForm(self._workspace, (), products, general)
        return self._tangents[fixed]

    def pullback(self, multiplier: Variable, variable: Variable) -> "LinearForm":
        """The derivative of (multiplier . form) with respect to a variable."""
        products = [
            Product(product.matrix, multiplier, not product.transposed)
            for product in self._products
            if product.variable is variable
        ]
        general = expanded(
            ufl.derivative(
                ufl.replace(term, {term.arguments()[0]: multiplier.function}),
                variable.function,
                fd.TestFunction(variable.space),
            )
            for term in self._general
            if variable in self._workspace.inputs(term)
        )
        return LinearForm(self._workspace, (), products, general)

    def varied(self, variant: Variant) -> "LinearForm":
        """The form with other Constants or in other places, but with the same kernels."""
        return _VariedForm(self, variant)

    @cached_property
    def _offset(self) -> Array:
        return self._offset_assembler.assemble().copy()

    @cached_property
    def _offset_assembler(self) -> Vector:
        return self._workspace.vector(sum(self._offsets))

    @cached_property
    def _assemblers(self) -> list[Vector]:
        """The assemblers of the general terms.

        Cells and facets are apart, so that phases with other openings share the cells' kernel.
        """
        by_type: dict[str, list[ufl.Integral]] = {}
        for term in self._general:
            for integral in term.integrals():
                by_type.setdefault(integral.integral_type(), []).append(integral)
        return [self._workspace.vector(ufl.Form(by_type[kind])) for kind in sorted(by_type)]

    @cached_property
    def _scratch(self) -> tuple[Array, PETSc.Vec]:
        """Room for one product, as an array and as a Vec that shares it."""
        first = self._products[0]
        rows, columns = first.matrix.current().getLocalSize()
        array = np.zeros(columns if first.transposed else rows)
        return array, wrap(array, first.variable.vec.comm)


class _VariedForm(LinearForm):
    """A variant of a form. Matrices and offsets cannot be restricted to some cells or facets."""

    def __init__(self, shared: LinearForm, variant: Variant) -> None:
        assert variant.entities is None or not (shared._offsets or shared._products)
        variant.load()
        products = [
            replace(product, matrix=product.matrix.for_present_constants())
            for product in shared._products
        ]
        super().__init__(shared._workspace, shared._offsets, products, shared._general)
        self._shared = shared
        self._variant = variant

    def add_to(self, result: Array, scale: float = 1.0) -> None:
        self._variant.load()
        super().add_to(result, scale)

    def tangent(self, fixed: frozenset[Variable] = frozenset()) -> LinearForm:
        if fixed not in self._tangents:
            self._tangents[fixed] = self._shared.tangent(fixed).varied(self._variant)
        return self._tangents[fixed]

    @cached_property
    def _offset(self) -> Array:
        return self._shared._offset_assembler.assemble().copy()

    @cached_property
    def _assemblers(self) -> list[Vector]:
        return [assembler.within(self._variant.entities) for assembler in self._shared._assemblers]


class Functional:
    """A number that depends on variables.

    The affine terms of its gradient become matrices, unless `with_matrices` is false.
    """

    def __init__(self, workspace: Workspace, form: ufl.Form, with_matrices: bool = True) -> None:
        self._workspace = workspace
        self._with_matrices = with_matrices
        self._terms = expanded([form])

    @property
    def parts(self) -> list[ufl.Integral]:
        """Its integrals, with their derivatives worked out."""
        return [integral for term in self._terms for integral in term.integrals()]

    def value(self) -> float:
        """The number at the variables' present values. Collective."""
        return self.number.assemble() if self.number else 0.0

    @cached_property
    def number(self) -> Number | None:
        """Its assembler, unless it is zero."""
        return self._workspace.number(self._terms[0]) if self._terms else None

    @cached_property
    def gradient(self) -> dict[Variable, LinearForm]:
        """The derivative with respect to each variable that it depends on."""
        return {
            variable: self._linear_form(
                ufl.derivative(term, variable.function, fd.TestFunction(variable.space))
            )
            for term in self._terms
            for variable in self._workspace.inputs(term)
        }

    def _linear_form(self, term: ufl.Form) -> LinearForm:
        if self._with_matrices:
            return LinearForm.split(self._workspace, [term])
        return LinearForm(self._workspace, general=expanded([term]))
