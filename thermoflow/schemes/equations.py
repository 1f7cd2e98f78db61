"""A case's equations during one phase of its cycle, as terms in a model's variables."""

from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.classes import Expr, Zero
from ufl.domain import extract_domains

from thermoflow.case.expression import Expression
from thermoflow.case.places import AXIS
from thermoflow.case.references import names_used
from thermoflow.case.schema import Flow
from thermoflow.geometry.domain import On
from thermoflow.physics import flow, stabilisation, transport
from thermoflow.schemes.model import Fields, Model
from thermoflow.schemes.stage import Componentwise, Constraint
from thermoflow.schemes.variables import Variable

# Backflow is damped in full once the opening's Reynolds number is well above this.
BACKFLOW_REYNOLDS = 10


@dataclass(frozen=True)
class Rate:
    """A scheme's difference quotient for a field, and the weight of the new value in it."""

    value: Expr
    leading_weight: Expr


class Equations:
    """Schemes differ in which time level stands for each field.

    So terms take `fields` for sources and fluxes, and `lagged` for the convecting velocity and for
    the viscosity and diffusivities.
    """

    def __init__(self, model: Model, phase: str | None) -> None:
        self._model, self._case, self._radius = model, model.case, model.domain.radius
        self._boundaries = model.case.boundaries_during(phase)
        self.openings = [name for on, _ in self._conditions("velocity", "traction") for name in on]
        # Only a traction can fix the pressure's level.
        self.floating_pressure = model.case.flow is not None and not self.openings

    def scalar(
        self, name: str, rate: Rate | None, fields: Fields, lagged: Fields
    ) -> list[ufl.Form]:
        model, scalar, field = self._model, self._case.scalars[name], self._model.fields[name]
        diffusivity, velocity = (
            model.coefficient(scalar.diffusivity, lagged),
            lagged.get("velocity"),
        )
        change = rate.value if rate else None
        terms = self._transport(field.function, change, velocity, diffusivity, 1)
        if scalar.stabilisation == "supg" and velocity is not None:
            residual = fd.dot(fd.grad(field.function), velocity) + (rate.value if rate else 0)
            residual += stabilisation.strong_diffusion(field.function, diffusivity, self._radius)
            if scalar.source:
                residual -= model.translator(fields)(scalar.source)
            test = fd.TestFunction(field.space)
            upwind = stabilisation.upwind_test(test, velocity, diffusivity, model.frequency)
            terms.append(residual * upwind * model.dx)
        return terms + self._supplies(name, scalar.source, 1, fields)

    def momentum(
        self, unknown: Variable, rate: Rate | None, fields: Fields, lagged: Fields
    ) -> tuple[list[ufl.Form], Componentwise]:
        model, settings, velocity = self._model, self._flow, unknown.function
        fields, test = {**fields, "velocity": velocity}, fd.TestFunction(unknown.space)
        alike = self._each_component(velocity, rate.value if rate else None, lagged)
        viscosity = model.coefficient(settings.viscosity, lagged)
        others = [flow.pressure_term(fields["pressure"], test, self._radius) * model.dx]
        others += self._stress_between_components(velocity, viscosity)
        others += self._supplies("velocity", settings.force, model.density, fields)

        stand_in = model.stand_in.function
        change = rate.leading_weight * stand_in if rate else None
        terms = self._each_component(stand_in, change, lagged)
        exact = lagged["velocity"] is not velocity
        return alike + others, Componentwise(unknown, model.stand_in, terms, alike * exact)

    def continuity(self) -> list[ufl.Form]:
        fields = self._model.fields
        test = fd.TestFunction(fields["pressure"].space)
        term = flow.continuity_term(fields["velocity"].function, test, self._radius)
        return [term * self._model.dx]

    def constraints(self, name: str, unknown: Variable) -> list[Constraint]:
        """Prescribed values in the order written, but walls at rest last, so that they hold."""
        domain, vector = self._model.domain, name == "velocity"
        found = [
            Constraint(unknown, value, domain.nodal_measure(self._boundaries[key].on))
            for key, value in self.prescribed(name).items()
        ]
        found.sort(key=lambda each: vector and isinstance(each.value, Zero))
        if vector and self._radius is not None and AXIS in domain.places.boundaries:
            found.append(Constraint(unknown, ufl.zero(2), domain.nodal_measure([AXIS]), axis=1))
        return found

    def prescribed(self, name: str) -> dict[str, Expr]:
        """A field's value under each table of [boundaries] that gives one."""
        values = {}
        for key, boundary in self._boundaries.items():
            if (condition := boundary.conditions.get(name)) and condition.value:
                values[key] = self._model.translator()(condition.value, name == "velocity")
            elif condition and condition.flow_rate:
                values[key] = self._model.inflows[key]
        return values

    @property
    def _flow(self) -> Flow:
        assert self._case.flow
        return self._case.flow

    def _transport(
        self,
        field: Expr,
        rate: Expr | None,
        velocity: Expr | None,
        diffusivity: Expr,
        density: Expr,
    ) -> list[ufl.Form]:
        model, test = self._model, fd.TestFunction(field.function_space())
        measure = model.measure() if extract_domains(diffusivity) else model.dx
        terms = [transport.diffusion_term(field, test, diffusivity) * measure]
        if rate is not None:
            terms.append(density * transport.rate_term(rate, test) * model.dx)
        if velocity is not None:
            terms.append(density * transport.advection_term(field, test, velocity) * model.dx)
        return terms

    def _each_component(self, field: Expr, rate: Expr | None, lagged: Fields) -> list[ufl.Form]:
        """The terms of momentum that treat every component alike, for a vector or one of those."""
        model, settings, density = self._model, self._flow, self._model.density
        viscosity, velocity = model.coefficient(settings.viscosity, lagged), lagged["velocity"]
        if settings.model == "stokes":
            return self._transport(field, rate, None, viscosity, density)
        terms = self._transport(field, rate, velocity, viscosity, density)
        test = fd.TestFunction(field.function_space())
        if settings.stabilisation == "lps":
            terms.append(density * flow.skew_term(field, test, velocity, self._radius) * model.dx)
            term = stabilisation.local_projection_term(field, test, velocity, viscosity / density)
            terms.append(density * term * model.domain.measure(None, 2))
        if settings.backflow and self.openings:
            outflow = fd.dot(velocity, fd.FacetNormal(model.domain.mesh))
            width = model.constant(model.domain.width(self.openings))
            threshold = BACKFLOW_REYNOLDS * viscosity / (density * width)
            term = flow.backflow_term(field, test, outflow, threshold)
            terms.append(settings.backflow * density * term * model.measure(self.openings))
        return terms

    def _stress_between_components(self, velocity: Expr, viscosity: Expr) -> list[ufl.Form]:
        model, test = self._model, fd.TestFunction(velocity.function_space())
        spread = [name for name, control in self._case.controls.items() if control.on]
        spread += [name for name, data in self._case.data.items() if data.field]
        varies = names_used(self._case, self._flow.viscosity) & {*"xyz", *model.fields, *spread}
        symmetric = self._flow.stress == "symmetric"
        measure, terms = model.measure() if varies else model.dx, []
        if whole := symmetric or bool(varies):
            terms.append(flow.transposed_stress_term(velocity, test, viscosity) * measure)
        if self._radius is not None:
            terms.append(
                (1 + whole) * flow.hoop_term(velocity, test, viscosity, self._radius) * measure
            )
        if varies and not symmetric and self.openings:
            normal = fd.FacetNormal(model.domain.mesh)
            term = flow.transposed_traction_term(velocity, test, viscosity, normal)
            terms.append(term * model.measure(self.openings))
        return terms

    def _conditions(self, name: str, kind: str) -> list[tuple[list[str], Expression]]:
        return [
            (boundary.on, boundary.conditions[name].given[kind])
            for boundary in self._boundaries.values()
            if name in boundary.conditions and kind in boundary.conditions[name].given
        ]

    def _supplies(
        self, name: str, source: Expression | None, density: Expr, fields: Fields
    ) -> list[ufl.Form]:
        model, vector = self._model, name == "velocity"
        translate, test = model.translator(fields), fd.TestFunction(model.fields[name].space)
        supplies: list[tuple[On, Expr]] = []
        if source:
            supplies.append((None, density * translate(source, vector)))
        for on, supply in self._conditions(name, "traction" if vector else "flux"):
            supplies.append((on, translate(supply, vector)))
        return [transport.supply_term(each, test) * model.measure(on) for on, each in supplies]
