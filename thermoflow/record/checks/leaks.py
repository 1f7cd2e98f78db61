"""The check for fluid that passes a slip wall.

None does, except beside the nodes of a moving or free wall whose velocity another boundary sets.
An inflow does that, and under projection so does any open boundary.
"""

import numpy as np
import ufl

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.elements.forms.forms import Functional
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.model.walls.sliding import sliding_boundaries
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.step import boundaries_of
from thermoflow.record.checks.findings import noise

# As a share of the flow through the domain, over the whole run.
MOST_LEAK = 0.005


class Leaks:
    """It compares the net flow through the slip walls with that through the domain.

    What has been seen is three sums over the steps: the size of that leak, the flow through the
    domain, and the integral of the speed over the slip walls, which sets the level of noise.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._case = discretisation.case
        step = ElementStep(discretisation).in_fluid()
        velocity = step.field("velocity")
        walls = step.measure(sliding_boundaries(discretisation))
        sides = step.measure(boundaries_of(on_boundaries(self._case.features, "velocity")))
        forms = (
            ufl.dot(velocity - step.mesh_velocity, step.normal) * walls,
            abs(ufl.dot(velocity, step.normal)) / 2 * sides,
            ufl.sqrt(ufl.dot(velocity, velocity)) * walls,
        )
        self._flows = [Functional(discretisation.workspace, form) for form in forms]

    def blank(self) -> Array:
        return np.zeros(len(self._flows))

    def record(self, step: int, seen: Array) -> None:
        """Collective."""
        if step > 0:
            seen += [abs(flow.value()) for flow in self._flows]

    def doubts(self, seen: Array) -> list[Doubt]:
        leak, throughput, sliding = seen
        if leak <= max(MOST_LEAK * throughput, noise(self._case, sliding)):
            return []
        keys = ", ".join(side.key for side in on_boundaries(self._case.features) if side.slides)
        message = (
            f"{keys}: {leak / throughput:.1%} of the flow passes through a slip wall, where that "
            "meets an inlet or an outlet; keep a straight piece of wall at rest beside those, "
            "or refine the mesh there"
        )
        return [Doubt("leak", message)]
