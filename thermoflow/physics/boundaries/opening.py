"""An opening, on which the traction is given:   mu du/dn - p n = traction.

Fluid that enters through one brings kinetic energy that nothing bounds. `flow.backflow` takes that
out again, at these openings and at any others.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated

from thermoflow.language.scopes import STATE, Shape, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula, Share
from thermoflow.physics import fluid
from thermoflow.physics.base.algebra import Expr, Form, ufl
from thermoflow.physics.base.boundary import BoundaryFeature, openings
from thermoflow.physics.base.feature import Component, Feature, Need, Residuals
from thermoflow.physics.base.step import Step
from thermoflow.physics.base.unknowns import NORMAL_STRESS, Unknown
from thermoflow.physics.terms.flow import inflow_speed
from thermoflow.physics.terms.transport import supply_term

# Backflow is damped in full once the opening's Reynolds number is well above this.
BACKFLOW_REYNOLDS = 10


class OpeningKeys(Section):
    """The keys of an opening."""

    traction: Annotated[Formula | None, Uses(STATE, Shape.VECTOR)] = None
    """The force on a unit area of the boundary, a vector in units of pressure. Giving it makes an
    opening, through which fluid passes freely: `"-2 * n"` applies a pressure of 2. Zero is the
    "do-nothing" outlet, or with `flow.stress = "symmetric"` one that is free of stress.
    """


class Opening(BoundaryFeature):
    """The natural condition of momentum."""

    switch = "traction"
    keys: OpeningKeys

    @property
    def opens(self) -> bool:
        return True

    @property
    def is_wall(self) -> bool:
        return False

    def residuals(self) -> Residuals:
        return {"velocity": self._traction}

    def outer_pressure(self, step: Step) -> Expr:
        assert self.keys.traction
        return -ufl.dot(step.value(self.keys.traction, vector=True), step.normal)

    def _traction(self, step: Step) -> list[Form]:
        assert self.keys.traction
        traction = step.value(self.keys.traction, vector=True)
        return [supply_term(traction, step.test("velocity")) * step.measure(self.on)]


class BackflowKeys(Section):
    """The keys of `[flow]` for its openings."""

    backflow: Share = 0.0
    """The share, from 0 to 1, of the kinetic energy entering through openings that is taken out
    again. It keeps a run stable where fluid flows back in through an outlet.
    """


class Backflow(Feature):
    """A drag on the fluid that enters through any boundary that is open."""

    table = "flow"
    switch = "backflow"
    keys: BackflowKeys

    def componentwise(self, step: Step, velocity: Component) -> list[Form]:
        on = openings(step.features)
        if not (on and fluid.convects(self.case)):
            return []
        density, width = fluid.density(step), step.constant(step.domain.width(on))
        threshold = BACKFLOW_REYNOLDS * fluid.viscosity(step) / (density * width)
        outflow = ufl.dot(fluid.wind(step), step.normal)
        drag = backflow_term(velocity.value, velocity.test, outflow, threshold)
        return [self.keys.backflow * density * drag * step.measure(on)]


class OpeningStressKeys(Section):
    """It has none."""


class OpeningStress(Feature):
    """The pressure on open boundaries less the outer one, which a pressure correction remembers."""

    table = "flow"
    keys: OpeningStressKeys

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield from ()

    def unknowns(self) -> Sequence[Unknown]:
        is_kept = self.case.time.scheme == "projection" and openings(self.case.features)
        return [NORMAL_STRESS] if is_kept else []


def backflow_term(velocity: Expr, test: Expr, outflow: Expr, threshold: Expr) -> Expr:
    """-min(a.n, 0) u.v / 2, which cancels the energy that flow into an opening brings with it.

    The minimum is rounded off below the `threshold` speed.
    """
    return inflow_speed(outflow, threshold) / 2 * ufl.inner(velocity, test)
