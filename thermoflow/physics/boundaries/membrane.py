"""A membrane under tension T, driven by a pressure behind it.

    m d2z/dt2 - T Lap z = drive - p

Its deflection z is along the inward normal at rest, and dz/dt is the fluid's velocity there. So it
is a condition on that velocity, solved with the flow, and stays stable however light it is. Only
the mesh follows a step later. Slopes are taken as small, so all terms are on the wall at rest.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated

from thermoflow.language.expression import ZERO
from thermoflow.language.scopes import PRESCRIBED, Sign, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula
from thermoflow.physics import fluid
from thermoflow.physics.base.algebra import Expr, Form, ufl
from thermoflow.physics.base.boundary import BoundaryFeature
from thermoflow.physics.base.feature import Need, Residuals
from thermoflow.physics.base.step import Rate, Step
from thermoflow.physics.base.unknowns import DISPLACEMENT, MESH_VELOCITY, Unknown, Update

# All membranes of a case share it, each on its own boundaries.
DEFLECTION = Unknown("deflection", element=None, remembered=True, periodic=True)
# The drag that keeps the fluid from sliding along it, over the fluid's own stiffness.
GRIP = 1e7


class MembraneKeys(Section):
    """The keys of a membrane."""

    tension: Annotated[Formula | None, Uses(PRESCRIBED, sign=Sign.POSITIVE)] = None
    """The tension of a membrane, a force per length. Giving it makes the wall a membrane, which
    deflects under the difference between `pressure` and the fluid's pressure.
    """
    surface_density: Annotated[Formula | None, Uses(PRESCRIBED, sign=Sign.NOT_NEGATIVE)] = None
    """The mass of a membrane for each unit of its area."""
    pressure: Annotated[Formula | None, Uses(PRESCRIBED)] = None
    """The pressure behind a membrane, if the boundary has a `tension`."""


class Membrane(BoundaryFeature):
    """A wall that the flow deflects."""

    switch = "tension"
    keys: MembraneKeys

    @property
    def moves_mesh(self) -> bool:
        return True

    @property
    def sets_pressure(self) -> bool:
        return True

    @property
    def stiff(self) -> bool:
        return True

    @property
    def clamps(self) -> bool:
        return True

    @property
    def state(self) -> str:
        return "a membrane"

    def problems(self) -> Iterator[str]:
        if self.phases:
            yield f"{self.key}: a wall moves in every phase; remove `during`"

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield self.key, Need.TIME

    def unknowns(self) -> Sequence[Unknown]:
        return [DISPLACEMENT, MESH_VELOCITY, DEFLECTION]

    def initial_displacement(self, step: Step, carried: Mapping[str, Expr]) -> Expr:
        """It is at rest, or where another run left it."""
        if DEFLECTION.name in carried:
            return carried[DISPLACEMENT.name]
        return ufl.zero(step.domain.dimension)

    def displacement(self, step: Step) -> Expr:
        return step.earlier(DEFLECTION.name) * -step.normal

    def residuals(self) -> Residuals:
        return {"velocity": self._momentum}

    def updates(self, step: Step) -> Sequence[Update]:
        speed = ufl.dot(step.new("velocity"), -step.normal)
        rate = self._rate(step)
        return [Update(DEFLECTION.name, (speed - rate.history) / rate.weight, self.on)]

    def _momentum(self, step: Step) -> list[Form]:
        velocity, test, inward = step.new("velocity"), step.test("velocity"), -step.normal
        acceleration = step.rate("velocity")
        assert acceleration
        mass = step.value(self.keys.surface_density or ZERO)
        drive = step.value(self.keys.pressure or ZERO)
        tension = step.value(self.keys.tension or ZERO)
        integrands = (
            load_term(acceleration.value, test, inward, mass=mass, drive=drive),
            tension_term(self._slope(step), test, inward, tension=tension),
            grip_term(velocity, test, inward, drag=GRIP * self._fluid_stiffness(step)),
        )
        return [integrand * step.at_rest().measure(self.on) for integrand in integrands]

    def _slope(self, step: Step) -> Expr:
        """grad z at the end of the step, from the new velocity and the earlier deflections."""
        rate = self._rate(step)
        of_speed = ufl.dot(-step.normal, step.domain.slope(step.new("velocity"), self.on))
        return (of_speed - step.domain.slope(rate.history, self.on)) / rate.weight

    @staticmethod
    def _fluid_stiffness(step: Step) -> Expr:
        """mu / h + rho h / dt: the stress with which one cell of fluid resists a unit of speed."""
        viscosity, size = step.moved(fluid.viscosity(step.predicted())), step.domain.cell_size
        return viscosity / size + fluid.density(step) * size * step.frequency

    @staticmethod
    def _rate(step: Step) -> Rate:
        rate = step.rate(DEFLECTION.name)
        assert rate
        return rate


def load_term(acceleration: Expr, test: Expr, inward: Expr, *, mass: Expr, drive: Expr) -> Expr:
    """(m d2z/dt2 - drive) (v.e), where e is the inward normal and m the mass of a unit of area.

    The fluid's own pressure is not among the terms: it is the natural condition of momentum.
    """
    return (mass * ufl.dot(acceleration, inward) - drive) * ufl.dot(test, inward)


def tension_term(slope: Expr, test: Expr, inward: Expr, *, tension: Expr) -> Expr:
    """T grad z . grad(v.e), which is -T Lap z by parts. T is a force for each unit of length."""
    return tension * ufl.dot(slope, ufl.dot(inward, ufl.grad(test)))


def grip_term(velocity: Expr, test: Expr, inward: Expr, *, drag: Expr) -> Expr:
    """drag (u - (u.e) e).v, a penalty on the fluid's sliding along the membrane."""
    sliding = velocity - ufl.dot(velocity, inward) * inward
    return drag * ufl.dot(sliding, test)
