"""Numbers measured on the fields: integrals, probes, and functions of those."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from thermoflow.case.checks.places import Interface
from thermoflow.case.references import names_used, with_derived_quantities
from thermoflow.case.sections.goals import Measured
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.goals.integrals import Integral, Integrals
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.geometry.domain import On
from thermoflow.language.expression import Expression
from thermoflow.language.names import DOMAIN, TO
from thermoflow.physics.fluid import stress_and_shear
from thermoflow.problem.translate import Translator

if TYPE_CHECKING:  # Only probes and formulas need to load CasADi.
    from thermoflow.elements.goals.probes import Probe, Probes

Measurement: TypeAlias = "Integral | Probe | NumberReading"


class NumberReading:
    """An unknown that is one number, with the methods of an integral."""

    def __init__(self, variable: Variable) -> None:
        self._variable, self._everywhere = variable, variable.function.dat.data_ro

    def value(self) -> float:
        return self._everywhere.item()

    def add_gradient(self, weight: float, second: bool = False) -> None:
        (self._variable.second_adjoint if second else self._variable.adjoint)[:] += weight

    def add_curvature(self, weight: float) -> None:
        """It has none."""

    def local_slope(self) -> float:
        return float(self._variable.tangent.array.sum())


class Formula:
    """A function f of integrals and probes q. The chain rule joins its derivatives to theirs."""

    def __init__(self, quantities: "Quantities", expression: Expression) -> None:
        from thermoflow.elements.goals.calculus import scalar_function

        discretisation, definitions = quantities.discretisation, quantities.definitions
        self._comm = discretisation.domain.comm
        symbols = dict(discretisation.inputs.signals)
        arguments: dict[fd.Constant, Measurement] = {}
        for name in sorted(names_used(definitions, expression)):
            if found := quantities.operand(name):
                symbols[name], own = found
                arguments |= own
        self.integrals: list[Measurement] = list(arguments.values())
        translate = Translator(definitions.parameters, symbols, discretisation.domain.dimension)
        self._function = scalar_function(translate(expression), list(arguments))

    def value(self) -> float:
        """NaN where it has none, as after a division by zero."""
        value = self._function.value(self._measured())
        return value if math.isfinite(value) else math.nan

    def add_gradient(self, weight: float, second: bool = False) -> None:
        constant = self._function.has_constant_gradient
        values = np.zeros(len(self.integrals)) if constant else self._measured()
        for integral, slope in zip(self.integrals, self._function.gradient(values), strict=True):
            integral.add_gradient(weight * slope, second)

    def local_slope(self) -> float:
        return float(self._function.gradient(self._measured()) @ self._local_changes())

    def add_curvature(self, weight: float) -> None:
        values, changes = self._measured(), self._comm.allreduce(self._local_changes())
        slopes = self._function.gradient(values)
        bends = self._function.hessian_product(values, changes)
        for integral, slope, bend in zip(self.integrals, slopes, bends, strict=True):
            integral.add_curvature(weight * slope)
            integral.add_gradient(weight * bend, second=True)

    def _measured(self) -> Array:
        return np.array([integral.value() for integral in self.integrals])

    def _local_changes(self) -> Array:
        return np.array([integral.local_slope() for integral in self.integrals])


Operand: TypeAlias = tuple[Expr, dict[fd.Constant, Measurement]]
"""What a name means in a formula: UFL of some Constants, and the measurement that each one is."""


class Quantities:
    """The case's [quantities], and the means to build objective terms from them."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        self.definitions = with_derived_quantities(discretisation.case)
        self._integrals = Integrals(discretisation)
        self._operands: dict[str, Operand] = {}
        declared = discretisation.case.quantities
        self.integrals = {
            name: self._measurement(f"quantities.{name}", settings)
            for name, settings in declared.items()
            if settings.integrand or settings.at
        }
        self._all = {
            name: self.integrals.get(name) or self.build("", q) for name, q in declared.items()
        }
        for name in discretisation.case.series[len(declared) :]:
            self._all[name] = NumberReading(discretisation.unknowns[name])

    def values(self) -> dict[str, float]:
        return {name: quantity.value() for name, quantity in self._all.items()}

    def named(self, name: str) -> "Measurement | Formula":
        """A quantity, or an unknown that is one number."""
        return self._all.get(name) or self._components(name)[0]

    def build(self, key: str, settings: Measured) -> "Measurement | Formula":
        if settings.value and not settings.at:
            return Formula(self, settings.value)
        return self._measurement(key, settings)

    def operand(self, name: str) -> Operand | None:
        """That of an integral, a probe, or of a control or an unknown that is uniform."""
        if name not in self._operands and (measurements := self._components(name)):
            own = {fd.Constant(0.0): measurement for measurement in measurements}
            control = self.discretisation.inputs.controls.get(name)
            is_vector = control is not None and bool(control.function.ufl_shape)
            self._operands[name] = (ufl.as_vector([*own]) if is_vector else next(iter(own))), own
        return self._operands.get(name)

    def _components(self, name: str) -> list[Measurement]:
        """Uniform controls and unknowns count as their means, which gives them derivatives."""
        discretisation = self.discretisation
        if name in self.integrals:
            return [self.integrals[name]]
        if name in discretisation.inputs.controls:
            return self._means(discretisation.inputs.controls[name].function, None)
        if (unknown := discretisation.case.auxiliaries.get(name)) and unknown.is_number:
            variable = discretisation.unknowns[name]
            return (
                self._means(variable.function, unknown.on)
                if unknown.on
                else [NumberReading(variable)]
            )
        return []

    def _means(self, field: fd.Function, on: On) -> list[Measurement]:
        discretisation = self.discretisation
        measure = discretisation.measure(on) if on else discretisation.dx
        size = fd.Constant(fd.assemble(1 * measure))
        components = field if field.ufl_shape else [field]
        return [
            Integral(discretisation.workspace, component / size * measure)
            for component in components
        ]

    def _measurement(self, key: str, settings: Measured) -> Measurement:
        if settings.integrand:
            self._require_facets(key, settings.on)
            self._require_fluid(key, settings.integrand, settings.on)
            return self._integrals.build(settings.integrand, settings.on)
        assert settings.value and settings.at
        if (site := self.discretisation.domain.locate(settings.at)) is None:
            raise CaseError(f"{key}.at: {settings.at} is outside the mesh; move the probe")
        return self._probes.build(settings.value, site)

    def _require_facets(self, key: str, on: On) -> None:
        domain = self.discretisation.domain
        for name in on or ():
            sides = domain.places.sides(name)
            if sides and not any(map(domain.regions.touch, domain.places.interfaces([name]))):
                raise CaseError(
                    f"{key}.on: no cell of '{sides[0]}' borders one of '{sides[1]}', so '{name}' "
                    "is empty; name two regions that touch"
                )

    def _require_fluid(self, key: str, integrand: Expression, on: On) -> None:
        """Stresses on an interface must come from the fluid's side. In a solid they are void."""
        case, domain = self.discretisation.case, self.discretisation.domain
        if not (case.flow and domain.solids and on and domain.places.is_interface(on)):
            return
        stresses = {"pressure", *stress_and_shear(case.flow.viscosity, case.mesh.axisymmetric)}
        if not integrand.reach(case.parameters) & (stresses - case.own_names):
            return
        solid = domain.places.patches(domain.solids)
        for name in on:
            parts = domain.places.interfaces([name])
            if not any(domain.regions.touch(Interface(p.near - solid, p.far)) for p in parts):
                raise CaseError(
                    f"{key}.on: '{name}' takes values from a solid, where there is no flow; name "
                    f"the fluid's side first, as in '{DOMAIN}{TO}{domain.solids[0]}'"
                )

    @cached_property
    def _probes(self) -> "Probes":
        from thermoflow.elements.goals.probes import Probes

        return Probes(self.discretisation)
