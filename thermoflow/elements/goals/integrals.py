"""Integrals of the fields. Those that differ only in numbers or places share forms and kernels."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl

from thermoflow.case.references import measured
from thermoflow.elements.forms.forms import Functional, LinearForm, Variant
from thermoflow.elements.forms.loops import Number
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.geometry.domain import On
from thermoflow.language.expression import Expression
from thermoflow.language.names import DOMAIN
from thermoflow.language.patterns import Pattern, pattern_of
from thermoflow.problem.translate import Translator

# Up to so many regions, each gets kernels of its own, and with them matrices for its gradients.
FEW_REGIONS = 4


class Integral(Functional):
    """A functional that adds its derivatives to the adjoints of its variables."""

    def add_gradient(self, weight: float, second: bool = False) -> None:
        """Add weight times the derivative to the variables' adjoints, or second adjoints."""
        for variable, form in self.gradient.items():
            form.add_to(variable.second_adjoint if second else variable.adjoint, weight)

    def add_curvature(self, weight: float) -> None:
        for variable, form in self.gradient.items():
            form.tangent().add_to(variable.second_adjoint, weight)

    @property
    def integrals(self) -> list["Integral"]:
        return [self]

    def local_slope(self) -> float:
        """This rank's share of the derivative along the tangents."""
        total = 0.0
        for variable, form in self.gradient.items():
            gradient = np.zeros_like(variable.array)
            form.add_to(gradient)
            total += float(gradient @ variable.tangent.array)
        return total


class _Member(Integral):
    """A variant of a functional that others share. `own` gives the form that it stands for."""

    def __init__(self, shared: Functional, variant: Variant, own: Callable[[], Functional]) -> None:
        self._shared, self._variant, self._own = shared, variant, own

    @cached_property
    def parts(self) -> list[ufl.Integral]:
        return self._own().parts

    def value(self) -> float:
        self._variant.load()
        return super().value()

    @cached_property
    def number(self) -> Number | None:
        return self._shared.number and self._shared.number.within(self._variant.entities)

    @cached_property
    def gradient(self) -> dict[Variable, LinearForm]:
        forms = self._shared.gradient
        return {variable: form.varied(self._variant) for variable, form in forms.items()}


class Integrals:
    """Builds the integrals of a case's quantities, terms and constraints.

    Integrands with one pattern make a family, if they lie in one place. A family whose members lie
    in several places `roams`: its kernels are those of the whole boundary or the whole domain, and
    each member runs them on its own facets or cells.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._patterns: dict[Expression, tuple[Pattern, list[float]]] = {}
        # For each pattern, on boundaries or not: how many integrals lie on each set of patches.
        self._counts: dict[tuple[Pattern, bool], Counter[frozenset[int]]] = defaultdict(Counter)
        self._families: dict[Hashable, tuple[Functional, list[fd.Constant]]] = {}
        for settings in measured(discretisation.case).values():
            if discretisation.domain.places.is_interface(settings.on):
                continue
            if integrand := settings.integrand:
                self._patterns[integrand] = pattern_of(integrand, discretisation.case.parameters)
                kind = (
                    self._patterns[integrand][0],
                    discretisation.domain.places.is_boundary(settings.on),
                )
                self._counts[kind][self._patches(settings.on)] += 1

    def build(self, integrand: Expression, on: On) -> Integral:
        """One of those that the case lists."""
        domain = self._discretisation.domain
        if domain.places.is_interface(on):
            return self._alone(integrand, on)
        pattern, numbers = self._patterns[integrand]
        on_boundary, patches = domain.places.is_boundary(on), self._patches(on)
        counts = self._counts[pattern, on_boundary]
        roams = bool(patches) and len(counts) > (1 if on_boundary else FEW_REGIONS)
        alone = partial(self._alone, integrand, on)
        if counts[patches] == 1 and not roams:
            return alone()
        family = (pattern, on_boundary, None if roams else patches)
        if family not in self._families:
            self._families[family] = self._shared(pattern, on, roams)
        shared, constants = self._families[family]
        entities = domain.entities(on) if on and roams else None
        return _Member(shared, Variant(constants, numbers, entities), alone)

    def _patches(self, on: On) -> frozenset[int]:
        """The whole domain has none."""
        return (
            self._discretisation.domain.places.patches(on)
            if on and DOMAIN not in on
            else frozenset()
        )

    def _translator(self) -> Translator:
        """The pressure on a solid's surface reaches into its first cells, but counts as 0 there."""
        discretisation = self._discretisation
        if not (pressure := discretisation.fields.get("pressure")):
            return discretisation.translator()
        in_fluid = discretisation.domain.outside_solids(pressure.function)
        return discretisation.translator({"pressure": in_fluid})

    def _alone(self, integrand: Expression, on: On) -> Integral:
        discretisation = self._discretisation
        form = self._translator()(integrand) * discretisation.measure(on)
        return Integral(discretisation.workspace, discretisation.moved(form))

    def _shared(
        self, pattern: Pattern, on: On, roams: bool
    ) -> tuple[Functional, list[fd.Constant]]:
        """A family's functional, and the Constants that hold its numbers."""
        discretisation = self._discretisation
        integrand, constants = self._translator().pattern(pattern, lambda: fd.Constant(0.0))
        form = discretisation.moved(integrand * discretisation.measure(on))
        if roams:
            first = form.integrals()[:1]  # It has the same integral once for each patch.
            form = ufl.Form([part.reconstruct(subdomain_id="everywhere") for part in first])
        return Functional(discretisation.workspace, form, with_matrices=not roams), constants
