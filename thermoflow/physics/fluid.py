"""Incompressible flow: `[flow]`.

    rho (du/dt + u.grad u) = div(mu grad u) - grad p + rho f,      div u = 0

Where the viscosity varies, or the case asks for it, the stress is mu (grad u + grad u^T).
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Annotated, Literal

from thermoflow.language.expression import Expression, parse
from thermoflow.language.names import CELL_SIZE
from thermoflow.language.scopes import INITIAL, STATE, Shape, Sign, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula, Positive, Share
from thermoflow.physics.base.algebra import Expr, Form, is_zero, ufl
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.feature import (
    Balance,
    CaseTables,
    Component,
    Crossing,
    Need,
    Residuals,
    Trace,
)
from thermoflow.physics.base.step import Integration, Step, boundaries_of
from thermoflow.physics.base.unknowns import Unknown
from thermoflow.physics.terms import flow, stabilisation, transport

VELOCITY_ELEMENTS = {"taylor_hood": "quadratic", "p1_iso_p2": "linear", "equal_order": "vertex"}
_STABILISED_ELEMENTS = {"lps": "taylor_hood", "supg": "equal_order"}

Formulas = tuple[tuple[str, str], ...]
# Each may use those above it. `hoop` is the strain rate around the axis of an axisymmetric flow.
# The tiny numbers give the roots a derivative where the fluid is at rest.
_STRESS_AND_SHEAR = {
    "outflow": "dot(velocity, n)",
    "vorticity": "curl(velocity)",
    "strain_rate": "sym(grad(velocity))",
    "shear_full": "inner(grad(velocity), grad(velocity)) + hoop^2",
    "shear_offdiag": "inner(offdiag(grad(velocity)), offdiag(grad(velocity)))",
    "shear_strain": "2 * inner(strain_rate, strain_rate) + 2 * hoop^2",
    "shear_rate": "sqrt(shear_strain + 1e-100)",
    "wall_force": "pressure * n - 2 * viscosity * dot(strain_rate, n)",
    "wall_shear_stress": "-2 * viscosity * (dot(strain_rate, n) - dot(dot(strain_rate, n), n) * n)",
    "wall_shear": "sqrt(dot(wall_shear_stress, wall_shear_stress) + 1e-100)",
}


class FlowKeys(Section):
    """An incompressible flow, whose fields are `velocity` and `pressure`. Any consistent units will
    do.
    """

    viscosity: Annotated[Formula, Uses(STATE, sign=Sign.POSITIVE)]
    """The dynamic viscosity of the fluid, a pressure times a time. With the default `density` of 1
    it equals the kinematic viscosity. It may depend on fields, as in `"exp(-temperature)"`.
    """
    density: Positive = 1.0
    """The density of the fluid, a constant mass per volume. Give it to get pressures and forces in
    physical units, such as SI; otherwise they are per unit of density.
    """
    force: Annotated[Formula | None, Uses(STATE, Shape.VECTOR)] = None
    """The body force on a unit of mass, which is a vector of accelerations. `[0, "temperature"]` is
    a buoyancy.
    """
    initial: Annotated[Formula | None, Uses(INITIAL, Shape.VECTOR)] = None
    """The velocity at t = 0, as a vector. By default the fluid is at rest. In a steady case it is
    the first guess.
    """
    elements: Literal["taylor_hood", "p1_iso_p2", "equal_order"] = "taylor_hood"
    """The finite elements of the velocity and the pressure. `"taylor_hood"` has a quadratic
    velocity and a linear pressure. `"p1_iso_p2"` has the same nodes, with a velocity that is linear
    between them. `"equal_order"` makes both linear, and stabilises the pressure.
    """
    model: Literal["navier_stokes", "stokes", "vector_diffusion"] = "navier_stokes"
    """The equations of the flow. `"navier_stokes"` is the full equations, and `"stokes"` leaves out
    convection. `"vector_diffusion"` also leaves out the pressure and continuity.
    """
    stress: Literal["laplacian", "symmetric"] = "laplacian"
    """The stress that a `traction` on a boundary prescribes. With `"laplacian"` it is viscosity
    du/dn - p n, which lets a developed flow leave undisturbed. With `"symmetric"` it is the true
    stress.
    """
    stabilisation: Literal["none", "lps", "supg"] = "none"
    """The method that damps wiggles where the mesh does not resolve convection: local projection
    (`"lps"`) for Taylor-Hood elements, or streamline upwinding (`"supg"`) for equal order. Under
    the projection scheme, equal order always has a lighter damping of its own.
    """
    mesh_stiffening: Share = 1.0
    """How much stiffer small cells are than large ones when the mesh follows a moving wall, from 0
    to 1. A cell's stiffness is its volume to the power of minus this number. With wall layers take
    0.5, or the cells just behind them bear all of the motion.
    """


class Fluid(Balance):
    """The equations of momentum and continuity."""

    table = "flow"
    keys: FlowKeys

    @property
    def field(self) -> str:
        return "velocity"

    def problems(self) -> Iterator[str]:
        elements = _STABILISED_ELEMENTS.get(self.keys.stabilisation, self.keys.elements)
        if elements != self.keys.elements:
            yield f'flow.stabilisation: it needs elements = "{elements}"; change one of the two'

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield from super().needs()
        if self.keys.elements == "equal_order":
            yield "flow.elements", Need.STABLE_PRESSURE
        if not self.case.has_pressure:
            yield "flow.model", Need.COUPLING

    def definitions(self) -> Mapping[str, Expression]:
        names = dict(stress_and_shear(self.keys.viscosity, self.case.mesh.axisymmetric))
        if not self.case.has_pressure:
            del names["wall_force"]
        return names

    def unknowns(self) -> Sequence[Unknown]:
        element = VELOCITY_ELEMENTS[self.keys.elements]
        velocity = Unknown("velocity", True, element, remembered=True, periodic=True)
        return [velocity, Unknown("pressure")] if self.case.has_pressure else [velocity]

    def initial_values(self, step: Step) -> Mapping[str, Expr]:
        return {"velocity": step.value(self.keys.initial, vector=True)} if self.keys.initial else {}

    def residuals(self) -> Residuals:
        if not self.case.has_pressure:
            return {"velocity": self._momentum}
        return {"velocity": self._momentum, "pressure": self._continuity}

    def componentwise(self, step: Step, velocity: Component) -> list[Form]:
        """Inertia, convection and mu grad u : grad v, and what stabilises the first two."""
        rho, mu, convecting = density(step), viscosity(step), wind(step)
        terms = transport.advection_diffusion(step, velocity, convecting, mu, rho)
        if (sigma := drag(step)) is not None:
            terms.append(flow.drag_term(sigma, velocity.value, velocity.test) * drag_measure(step))
        if not convects(self.case) or (self.keys.stabilisation == "none" and not step.segregated):
            return terms
        value, test, domain = velocity.value, velocity.test, step.domain
        skew = flow.skew_term(value, test, step.lagged("velocity"), domain.radius)
        terms.append(rho * skew * step.dx)
        if self.keys.stabilisation == "lps":
            lps = stabilisation.local_projection_term(
                domain.mesh, value, test, convecting, mu / rho
            )
            terms.append(rho * lps * step.measure(degree=2))
        elif self._has_supg(step):
            upwind = rho * ufl.dot(ufl.grad(test), convecting)
            terms.append(_stabilising_term(step, _acceleration(step, velocity), upwind))
        return terms

    def crossing(self, step: Step, equation: str) -> Crossing:
        rho, mu = density(step), viscosity(step)

        def traction(velocity: Expr, pressure: Expr) -> Trace:
            slope = ufl.grad(velocity)
            stress = mu * (slope + slope.T if self.keys.stress == "symmetric" else slope)
            return Trace(velocity, ufl.dot(stress, step.normal) - pressure * step.normal)

        if equation == "pressure":
            # Continuity holds at the step's end.
            field = traction(step.new("velocity"), step.new("pressure"))
            test = Trace(ufl.zero(step.domain.dimension), -step.test("pressure") * step.normal)
        else:
            pressure = step.field("pressure") if self.case.has_pressure else 0
            field = traction(step.field("velocity"), pressure)
            test = traction(step.test("velocity"), 0)
        mass_flux = rho * (step.lagged("velocity") - step.mesh_velocity)
        return Crossing(field, test, mass_flux, convects(self.case), mu, rho)

    def _momentum(self, step: Step) -> list[Form]:
        """The terms that do not treat each component alike."""
        test, terms = step.test("velocity"), []
        if self.case.has_pressure:
            pressure = flow.pressure_term(step.field("pressure"), test, step.domain.radius)
            terms.append(pressure * step.dx)
        terms += self._stress_between_components(step)
        if (sigma := drag(step)) is not None and not is_zero(step.mesh_velocity):
            terms.append(flow.drag_term(sigma, -step.mesh_velocity, test) * drag_measure(step))
        if self.keys.force:
            force = density(step) * step.value(self.keys.force, vector=True)
            terms.append(transport.supply_term(force, test) * step.measure())
        if self._has_supg(step):
            upwind = density(step) * ufl.dot(ufl.grad(test), wind(step))
            if not is_zero(drive := self._drive(step)):
                terms.append(_stabilising_term(step, -drive, upwind))
        return terms

    def _continuity(self, step: Step) -> list[Form]:
        test = step.test("pressure")
        terms = [flow.continuity_term(step.new("velocity"), test, step.domain.radius) * step.dx]
        if self.keys.elements == "equal_order" and not step.segregated:
            rate = step.rate("velocity")
            velocity = Component(step.field("velocity"), test, rate.value if rate else None)
            residual = _acceleration(step, velocity) - self._drive(step)
            terms.append(_stabilising_term(step, residual, -ufl.grad(test)))
        return terms

    def _has_supg(self, step: Step) -> bool:
        return self.keys.stabilisation == "supg" and convects(self.case) and not step.segregated

    def _stress_between_components(self, step: Step) -> list[Form]:
        velocity, test, mu = step.field("velocity"), step.test("velocity"), viscosity(step)
        varies, symmetric = _viscosity_varies(step), self.keys.stress == "symmetric"
        measure, radius = step.measure() if varies else step.dx, step.domain.radius
        terms = [] if radius is None else [flow.hoop_term(velocity, test, mu, radius) * measure]
        if not (varies or symmetric):
            return terms
        if step.segregated:
            velocity = step.lagged("velocity")
        transposed = flow.transposed_stress(velocity, mu, radius, step.segregated)
        terms.append(flow.stress_term(transposed, test, radius) * measure)
        free = boundaries_of(
            side for side in on_boundaries(step.features) if side.opens or side.holds_weakly
        )
        if free and not symmetric:
            terms.append(flow.traction_term(transposed, test, step.normal) * step.measure(free))
        return terms

    def _drive(self, step: Step) -> Expr:
        """f - grad p / rho, which accelerates the fluid. Linear elements have no viscous part."""
        drive = ufl.zero(step.domain.dimension)
        if self.case.has_pressure:
            drive -= ufl.grad(step.field("pressure")) / density(step)
        if self.keys.force:
            drive += step.value(self.keys.force, vector=True)
        if (sigma := drag(step)) is not None:
            drive += sigma / density(step) * step.mesh_velocity
        return drive


def has_whole_stress(step: Step) -> bool:
    """Whether momentum holds mu (grad u)^T throughout the fluid."""
    return step.case.flow.stress == "symmetric" or _viscosity_varies(step)


def _viscosity_varies(step: Step) -> bool:
    """Whether it can differ from place to place."""
    case = step.case
    varying = {*"xyz", *case.fields, *case.maps}
    varying |= {name for name, control in case.controls.items() if control.on}
    varying |= {CELL_SIZE} - set(case.parameters)
    return bool(step.names_in(case.flow.viscosity) & varying or mixing(step, "velocity"))


def _acceleration(step: Step, velocity: Component) -> Expr:
    """du/dt + a.grad u + sigma u / rho. Less the drive, it is the strong residual over rho."""
    total = ufl.dot(ufl.grad(velocity.value), wind(step))
    if (sigma := drag(step)) is not None:
        total += sigma / density(step) * velocity.value
    return total if velocity.rate is None else total + velocity.rate


def _stabilising_term(step: Step, residual: Expr, weight: Expr) -> Form:
    """tau r . weight, for the strong residual r of momentum or a part of it."""
    mesh, degree = step.domain.mesh, step.degree("velocity")
    kinematic = viscosity(step) / density(step)
    tau = stabilisation.time_scale(mesh, degree, wind(step), kinematic, frequency(step))
    return tau * ufl.inner(residual, weight) * step.dx


def density(step: Step) -> Expr:
    """rho. A plain 1 leaves momentum with the scalars' convection, so that they share a matrix."""
    return 1 if step.case.flow.density == 1 else step.constant(step.case.flow.density)


def viscosity(step: Step) -> Expr:
    """mu, the dynamic viscosity: the fluid's own, and what other features add."""
    return sum(mixing(step, "velocity"), step.coefficient(step.case.flow.viscosity))


def mixing(step: Step, field: str) -> list[Expr]:
    """What the features add to the viscosity, or to a scalar's diffusivity."""
    added = (feature.mixing(step, field) for feature in step.features)
    return [value for value in added if value is not None]


def drag(step: Step, before: bool = False) -> Expr | None:
    """sigma, the sum of the features' drags, if there are any: now, or in the step `before`."""
    drags = [own for feature in step.features if (own := feature.drag(step, before)) is not None]
    return sum(drags[1:], drags[0]) if drags else None


def drag_measure(step: Step) -> Integration:
    """A pressure correction for linear elements takes the drag at the nodes, like their mass."""
    return step.lumped if step.segregated and step.degree("velocity") == 1 else step.dx


def frequency(step: Step) -> Expr:
    """The f of the time scale of stabilisation: 1 / dt, and beside it the rate of any drag."""
    if (sigma := drag(step)) is None:
        return step.frequency
    return ufl.sqrt(step.frequency**2 + (sigma / density(step) / 2) ** 2)


def convects(case: CaseTables) -> bool:
    """Whether the flow carries its own momentum."""
    return case.flow.model == "navier_stokes"


def wind(step: Step) -> Expr:
    """The velocity that carries momentum past the mesh's nodes."""
    return (
        step.lagged("velocity") - step.mesh_velocity if convects(step.case) else -step.mesh_velocity
    )


@cache
def stress_and_shear(viscosity: Expression, axisymmetric: bool) -> Mapping[str, Expression]:
    """The names that a flow adds to expressions.

    They are written out in full, so a case that redefines one does not change the others.
    """
    return _written_out(viscosity, axisymmetric, _STRESS_AND_SHEAR)


@cache
def _further_names(
    viscosity: Expression, axisymmetric: bool, formulas: Formulas
) -> Mapping[str, Expression]:
    names = _written_out(viscosity, axisymmetric, _STRESS_AND_SHEAR | dict(formulas))
    return {name: names[name] for name, _ in formulas}


def names_of_flow(case: CaseTables, formulas: Formulas) -> Mapping[str, Expression]:
    """Further names, from formulas in `viscosity`, in the flow's own names and in one another."""
    if not case.flow:
        return {}
    return _further_names(case.flow.viscosity, case.mesh.axisymmetric, formulas)


def _written_out(
    viscosity: Expression, axisymmetric: bool, formulas: Mapping[str, str]
) -> dict[str, Expression]:
    known = {"viscosity": viscosity, "hoop": parse("velocity[1] / y" if axisymmetric else 0)}
    for name, text in formulas.items():
        known[name] = parse(text).substituted(known)
    return {name: known[name] for name in formulas}
