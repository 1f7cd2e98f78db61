"""A symmetry plane, or a wall without friction: `velocity = { slip = true }`.

    (u - w).n = 0,      t.(grad u + grad u^T) n = 0  for each tangent t

w is the wall's own velocity. The first condition holds at the nodes, and the second is natural.
"""

from collections.abc import Iterator

from pydantic import StrictBool

from thermoflow.language.section import Section
from thermoflow.physics import fluid
from thermoflow.physics.base.algebra import Expr, Form
from thermoflow.physics.base.boundary import BoundaryFeature
from thermoflow.physics.base.feature import Residuals
from thermoflow.physics.base.step import Step
from thermoflow.physics.terms import flow


class SlipKeys(Section):
    """The keys of a boundary without friction."""

    slip: StrictBool = False
    """Whether the fluid slides along the boundary without shear, and does not cross it. This makes
    a symmetry plane, or a frictionless wall of any shape. Beside a `displacement`, the fluid
    follows the wall along its normal only.
    """


class Slip(BoundaryFeature):
    """No flow through a boundary, and no shear on it."""

    switch = "slip"
    keys: SlipKeys
    cures = dict.fromkeys(
        ("symmetry", "slip", "free_slip"),
        "for a symmetry plane or a wall without friction, write velocity = { slip = true }, "
        "and give scalars no condition there",
    )

    @property
    def slides(self) -> bool:
        return True

    @property
    def is_wall(self) -> bool:
        return False

    def problems(self) -> Iterator[str]:
        if self.phases:
            yield f"{self.key}: a boundary slips in every phase or in none; remove `during`"

    def residuals(self) -> Residuals:
        return {"velocity": self._bending}

    def _bending(self, step: Step) -> list[Form]:
        if fluid.has_whole_stress(step) or step.is_flat(self.on):
            return []
        velocity = step.lagged("velocity") if step.segregated else step.field("velocity")
        term = bending_term(
            velocity, step.test("velocity"), fluid.viscosity(step), step.normal, step.domain.radius
        )
        return [term * step.measure(self.on)]


def bending_term(
    velocity: Expr, test: Expr, viscosity: Expr, normal: Expr, radius: Expr | None
) -> Expr:
    """mu ((grad u)^T n - (div u) n).v on the wall.

    By itself, mu grad u : grad v would leave du/dn = 0 along the wall, which brakes even a rigid
    rotation. This term makes it the true shear that vanishes. On a fixed wall it is -mu times the
    curvature times u.v, so a plane needs none.
    """
    transposed = flow.transposed_stress(velocity, viscosity, radius, lagged=True)
    return -flow.traction_term(transposed, test, normal)
