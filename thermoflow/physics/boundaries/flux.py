"""A scalar's flux through a boundary:   (k grad c - F).n = flux, counted into the domain."""

from collections.abc import Iterator
from typing import Annotated

from thermoflow.language.scopes import STATE, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula
from thermoflow.physics.base.algebra import Form
from thermoflow.physics.base.boundary import BoundaryFeature
from thermoflow.physics.base.feature import Need, Residuals
from thermoflow.physics.base.step import Step
from thermoflow.physics.terms.transport import supply_term


class FluxKeys(Section):
    """The keys of a flux."""

    flux: Annotated[Formula | None, Uses(STATE)] = None
    """The amount of a scalar that enters the domain through a unit of area in a unit of time, by
    diffusion, `attraction` and `convective_flux` together. It may use fields, as in `"5 * (20 -
    temperature)"`.
    """


class Flux(BoundaryFeature):
    """Neumann's condition, or Robin's if the flux depends on the scalar."""

    switch = "flux"
    keys: FluxKeys
    for_velocity, for_scalars = False, True

    @property
    def keeps_maximum(self) -> bool:
        return True

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield from ()  # The lattice takes fluxes too.

    def residuals(self) -> Residuals:
        return {self.field: self._supply}

    def _supply(self, step: Step) -> list[Form]:
        assert self.keys.flux
        supply = supply_term(step.value(self.keys.flux), step.test(self.field))
        return [supply * step.measure(self.on)]
