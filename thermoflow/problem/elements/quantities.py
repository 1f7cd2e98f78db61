"""Numbers measured on the fields: integrals, probes, and functions of those."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from thermoflow.case.expression import Expression
from thermoflow.case.references import names_used, with_derived_quantities
from thermoflow.case.sections.goals import Measured
from thermoflow.errors import CaseError
from thermoflow.physics.scalar_expression import ScalarExpression
from thermoflow.physics.translate import Translator
from thermoflow.schemes.forms import Functional
from thermoflow.schemes.model import Model


class Integral(Functional):
    def add_gradient(self, weight: float, second: bool = False) -> None:
        """Add weight times the derivative to the variables' adjoints, or second adjoints."""
        for each, form in self.gradient.items():
            form.add_to(each.second_adjoint if second else each.adjoint, weight)

    def add_curvature(self, weight: float) -> None:
        for each, form in self.gradient.items():
            form.tangent().add_to(each.second_adjoint, weight)

    @property
    def integrals(self) -> list["Integral"]:
        return [self]

    def local_slope(self) -> float:
        """This rank's share of the derivative along the tangents."""
        total = 0.0
        for each, form in self.gradient.items():
            gradient = np.zeros_like(each.array)
            form.add_to(gradient)
            total += float(gradient @ each.tangent.array)
        return total


class Formula:
    """A function f of integrals q. UFL differentiates f, and the chain rule does the rest."""

    def __init__(self, quantities: "Quantities", expression: Expression) -> None:
        self._comm = quantities.model.domain.comm
        self.integrals: list[Integral] = []
        self._constants: list[fd.Constant] = []
        self._arguments: list[Expr] = []
        model = quantities.model
        definitions = with_derived_quantities(model.case)
        symbols = dict(model.signals)
        for name in sorted(names_used(definitions, expression)):
            if name in quantities.integrals:
                symbols[name] = self._argument(quantities.integrals[name])
            elif name in model.controls:
                # A uniform control is its own mean.
                field, volume = model.controls[name].function, fd.assemble(1 * model.dx)
                means = [
                    self._argument(Integral(model.workspace, each / fd.Constant(volume) * model.dx))
                    for each in (field if field.ufl_shape else [field])
                ]
                symbols[name] = ufl.as_vector(means) if field.ufl_shape else means[0]
        translate = Translator(definitions.parameters, symbols, model.domain.dimension)
        self._expression = translate(expression)
        self._value = ScalarExpression(self._expression)

    def value(self) -> float:
        self._measure()
        return self._value()

    def add_gradient(self, weight: float, second: bool = False) -> None:
        if not self._linear:
            self._measure()
        for integral, slope in zip(self.integrals, self._first, strict=True):
            integral.add_gradient(weight * slope(), second)

    def local_slope(self) -> float:
        self._measure()
        return sum(f() * q.local_slope() for f, q in zip(self._first, self.integrals, strict=True))

    def add_curvature(self, weight: float) -> None:
        self._measure()
        changes = self._comm.allreduce(np.array([each.local_slope() for each in self.integrals]))
        for integral, slope, row in zip(self.integrals, self._first, self._second, strict=True):
            integral.add_curvature(weight * slope())
            integral.add_gradient(weight * (changes @ [each() for each in row]), second=True)

    def _argument(self, integral: Integral) -> Expr:
        self.integrals.append(integral)
        self._constants.append(fd.Constant(0.0))
        self._arguments.append(ufl.variable(self._constants[-1]))
        return self._arguments[-1]

    def _measure(self) -> None:
        for constant, integral in zip(self._constants, self.integrals, strict=True):
            constant.dat.data[:] = integral.value()

    @cached_property
    def _linear(self) -> bool:
        slopes = (expand_derivatives(ufl.diff(self._expression, q)) for q in self._arguments)
        used = (each for slope in slopes for each in traverse_unique_terminals(slope))
        return not any(each is constant for each in used for constant in self._constants)

    @cached_property
    def _first(self) -> list[ScalarExpression]:
        return [ScalarExpression(ufl.diff(self._expression, q)) for q in self._arguments]

    @cached_property
    def _second(self) -> list[list[ScalarExpression]]:
        slopes = [ufl.diff(self._expression, q) for q in self._arguments]
        return [[ScalarExpression(ufl.diff(each, q)) for q in self._arguments] for each in slopes]


class Quantities:
    """The case's [quantities], and the means to build objective terms from them."""

    def __init__(self, model: Model) -> None:
        self.model = model
        given = model.case.quantities
        self.integrals = {
            name: self._integral(f"quantities.{name}", each)
            for name, each in given.items()
            if each.integrand or each.at
        }
        self._all = {
            name: self.integrals.get(name) or self.build("", q) for name, q in given.items()
        }

    def values(self) -> dict[str, float]:
        return {name: each.value() for name, each in self._all.items()}

    def build(self, key: str, settings: Measured) -> Integral | Formula:
        if settings.value and not settings.at:
            return Formula(self, settings.value)
        return self._integral(key, settings)

    def _integral(self, key: str, settings: Measured) -> Integral:
        model = self.model
        expression = settings.integrand or settings.value
        assert expression
        value = model.translator()(expression)
        if settings.at is None:
            return Integral(model.workspace, model.moved(value * model.measure(settings.on)))
        if (form := model.domain.point_integral(model.moved_value(value), settings.at)) is None:
            raise CaseError(f"{key}.at: {settings.at} is outside the mesh; move the probe")
        return Integral(model.workspace, form)
