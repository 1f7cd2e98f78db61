"""Flows through surfaces, from the residuals of the equations that a step has solved.

Take the cells on one side of a surface, and let R(v) be their part of a scalar's residual, with the
terms of their boundaries. R vanishes but at the nodes of their *held* facets: those on which the
scalar's value is prescribed, and those that they share with other cells. There

    R(v) = - integral of q v

defines the flux q that balances the sources in those cells. So an estimate e of q misses

    integral of (q - e) = - R(w) - integral of e w over all held facets,

where w is 1 at the surface's nodes. Where held surfaces meet, w is this one's share of the facets
around the node, so that their flows add up. Through any other boundary, the flow is what that
boundary's own terms say.
"""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from thermoflow.case.checks.places import Interface
from thermoflow.core.arrays import Array
from thermoflow.core.spaces import node_degree
from thermoflow.elements.forms.loops import Vector
from thermoflow.elements.forms.stage import (
    AnyStage,
    NumberIntegral,
    NumberStage,
    Prescription,
    Stage,
)
from thermoflow.elements.forms.symbolic import expanded
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.spaces import function_with
from thermoflow.elements.model.step import ElementStep
from thermoflow.geometry.domain import Measure
from thermoflow.geometry.quadrature import nodal_rule

NAME = "outflux"


class FluxShifts:
    """It gives no stages for a case that integrates no such flux."""

    def __init__(self, discretisation: Discretisation) -> None:
        def number(name: str) -> Variable:
            return discretisation.workspace.variable(discretisation.space((), "number"), name)

        self._sums = {
            shift: (number("missed flow"), number("area"))
            for feature in discretisation.case.features
            for shift in feature.flux_shifts()
        }

    def stages(self, step: ElementStep, solves: Sequence[Stage]) -> list[AnyStage]:
        """Each shift is the flow that its estimate misses, over the area of its surface."""
        integrals, shifts = [], {}
        for shift, (missed, area) in self._sums.items():
            unknown = step.discretisation.solved_for[shift.equation]
            stage = next(stage for stage in solves if unknown in stage.equations)
            balance = _Balance(step, stage, unknown, step.value(shift.estimate))
            integrals += [
                _number_equal_to(missed, balance.missed(shift.on)),
                _number_equal_to(area, [ufl.as_ufl(1) * step.measure(shift.on)]),
            ]
            found = step.discretisation.unknowns[shift.name]
            shifts[found] = found.function - missed.function / area.function
        sums: dict[Variable, list[ufl.Form]] = {integral.unknown: [] for integral in integrals}
        return [Stage(NAME, sums, integrals), NumberStage(NAME, shifts)]


class _Balance:
    """One scalar's equation as a stage has solved it, and the estimate of its flux."""

    def __init__(self, step: ElementStep, stage: Stage, unknown: Variable, estimate: Expr) -> None:
        self._step, self._domain, self._space = step, step.domain, unknown.space
        self._estimate, self._degree = estimate, step.case.solver.quadrature_degree
        self._residual = [
            integral for term in expanded(stage.equations[unknown]) for integral in term.integrals()
        ]
        self._prescribed = frozenset(
            patch
            for value in stage.constraints
            if isinstance(value, Prescription) and value.unknown is unknown
            for patch in value.measure.subdomain_id()
        )

    def missed(self, on: Sequence[str]) -> list[ufl.Form]:
        """The integral of q - e, as forms without arguments."""
        places = self._domain.places
        if places.is_interface(on):
            touching = filter(self._domain.regions.touch, places.interfaces(on))
            return [form for interface in touching for form in self._on_interface(interface)]
        patches = places.patches(on)
        return [
            *self._where_prescribed(patches & self._prescribed),
            *self._where_free(patches - self._prescribed),
        ]

    def _on_interface(self, interface: Interface) -> Iterator[ufl.Form]:
        domain = self._domain
        near, surface = (
            domain.regions.indicator(interface.near),
            domain.places.surface(interface.near),
        )
        around = self._weights([surface], self._prescribed, near)
        share = self._share(self._weights([interface], frozenset(), near), around)
        yield from self._unbalanced(share, near)
        yield self._estimated(-share, domain.interface_measure([surface], self._degree))

    def _where_prescribed(self, patches: frozenset[int]) -> Iterator[ufl.Form]:
        if patches:
            own, around = (self._weights([], held, 1) for held in (patches, self._prescribed))
            yield from self._unbalanced(self._share(own, around), 1)

    def _where_free(self, patches: frozenset[int]) -> Iterator[ufl.Form]:
        if patches:
            terms = [
                integral
                for integral in self._residual
                if integral.integral_type() == "exterior_facet"
                and integral.subdomain_id() in patches
            ]
            yield from _tested(terms, function_with(self._space, 1.0), 1)
            yield self._estimated(-1, self._domain.boundary_measure(patches, self._degree))

    def _unbalanced(self, share: fd.Function, near: Expr) -> Iterator[ufl.Form]:
        """-R(w), less the integral of e w where the scalar is prescribed."""
        yield from _tested(self._residual, share, -near)
        if self._prescribed:
            measure = self._domain.boundary_measure(self._prescribed, self._degree)
            yield self._estimated(-near * share, measure)

    def _estimated(self, weight: Expr, measure: Measure) -> ufl.Form:
        zero = self._step.constant(0.0)  # With it, a form stays one even without any diffusion.
        return self._step.discretisation.moved((self._estimate + zero) * weight * measure)

    def _weights(self, interfaces: list[Interface], patches: frozenset[int], near: Expr) -> Array:
        """The size of the facets that meet at each node, on some interfaces and boundaries."""
        domain, test = self._domain, fd.TestFunction(self._space)
        rule = nodal_rule(domain.dimension - 1, node_degree(self._space))
        forms = [test * domain.regions.nodal_measure(interfaces, self._space)] if interfaces else []
        if patches:
            facets = ufl.Measure("ds", domain.mesh, tuple(sorted(patches)))
            forms.append(near * test * facets(scheme=rule, degree=1))
        return Vector(sum(forms[1:], forms[0])).assemble().copy()

    def _share(self, own: Array, around: Array) -> fd.Function:
        """w. Basis functions vanish at other nodes only to round-off."""
        largest = self._domain.comm.allreduce(own.max(initial=0), op=max)
        reached = own > 1e-13 * largest
        return function_with(self._space, np.divide(own, around, where=reached, out=0 * own))


def _tested(integrals: Sequence[ufl.Integral], test: fd.Function, factor: Expr) -> list[ufl.Form]:
    """Some integrals times a factor, with a function in the place of their test function."""
    if not integrals:
        return []
    form = ufl.Form([part.reconstruct(factor * part.integrand()) for part in integrals])
    return [ufl.replace(form, {form.arguments()[0]: test})]


def _number_equal_to(number: Variable, forms: list[ufl.Form]) -> NumberIntegral:
    test, terms = fd.TestFunction(number.space), []
    for part in (integral for form in forms for integral in form.integrals()):
        seen = test("+") if part.integral_type() == "interior_facet" else test
        terms.append(ufl.Form([part.reconstruct(part.integrand() * seen)]))
    return NumberIntegral(number, terms)
