"""Regions in which the flow is not solved: `flow.solid`.

The flow is that on the mesh with those regions cut out, and with a wall at rest on their surface.
Scalars go on through them. Within a solid the velocity is zero, and the pressure has no meaning.
"""

from collections.abc import Iterator, Sequence

from thermoflow.language.names import DOMAIN
from thermoflow.language.section import Section
from thermoflow.language.values import Names
from thermoflow.physics.base.feature import Feature, Need

NO_FLUID = "it leaves no fluid; name only the regions that are solid, or remove [flow]"


class SolidKeys(Section):
    """The keys of `[flow]` for the parts of the mesh that hold no fluid."""

    solid: Names | None = None
    """The regions that are solid: the flow is not solved in them, but the scalars are. The fluid
    clings to them, and they stay in place if the mesh moves. A boundary's velocity condition acts
    only where it touches fluid, so one that touches none needs no condition. Each pocket of fluid
    that they seal off has a pressure of zero mean.
    """


class Solid(Feature):
    """It adds no term. The flow's terms are integrals over the rest of the mesh."""

    table = "flow"
    switch = "solid"
    keys: SolidKeys

    @property
    def solids(self) -> Sequence[str]:
        return self.keys.solid or ()

    def problems(self) -> Iterator[str]:
        if DOMAIN in self.solids:
            yield f"flow.solid: {NO_FLUID}"
        if self.case.on_grid:
            yield "flow.solid: a grid has no flow to keep out of it; use finite elements"

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield from ()
