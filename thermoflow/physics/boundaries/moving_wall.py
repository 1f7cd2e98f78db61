"""A wall whose displacement is given. The mesh follows it, and so does the fluid on it."""

from collections.abc import Iterator, Sequence
from typing import Annotated

from thermoflow.language.expression import Expression
from thermoflow.language.scopes import PRESCRIBED, Shape, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula
from thermoflow.physics.base.algebra import Expr, Form
from thermoflow.physics.base.boundary import BoundaryFeature
from thermoflow.physics.base.feature import Need, Residuals
from thermoflow.physics.base.step import Step
from thermoflow.physics.base.unknowns import DISPLACEMENT, MESH_VELOCITY, Unknown
from thermoflow.physics.terms.motion import sweeping, swept

# The kinds of condition beside which it moves the mesh alone.
_COMPANY = ("value", "traction", "slip")


class MovingWallKeys(Section):
    """The keys of a moving wall."""

    displacement: Annotated[Formula | None, Uses(PRESCRIBED, Shape.VECTOR)] = None
    """The displacement of a moving wall from its position at rest, a vector of lengths such as `[0,
    "0.1 * sin(t)"]`. The wall takes the fluid with it. Beside a `value` or a `traction`, only the
    mesh moves. Beside `slip`, the fluid slides along the moving wall.
    """


class MovingWall(BoundaryFeature):
    """A kind of condition by itself, and otherwise the motion of another's boundaries."""

    switch = "displacement"
    keys: MovingWallKeys

    @property
    def kind(self) -> str | None:
        return None if any(sibling.kind for sibling in self.siblings) else self.switch

    @property
    def moves_mesh(self) -> bool:
        return True

    @property
    def wall_position(self) -> Expression | None:
        return self.keys.displacement

    @property
    def state(self) -> str:
        return "a wall with a `displacement`"

    def problems(self) -> Iterator[str]:
        key = f"{self.key}.displacement"
        if self.field != "velocity":
            yield f"{key}: it belongs to the velocity's condition; move it there"
        elif {sibling.kind for sibling in self.siblings} - {*_COMPANY, None}:
            yield f"{key}: it goes alone, or with `{'` or `'.join(_COMPANY)}`; remove one of them"
        if self.phases:
            yield f"{self.key}: a wall moves in every phase; remove `during`"

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield self.key, Need.OWN_UNKNOWNS

    def unknowns(self) -> Sequence[Unknown]:
        return [DISPLACEMENT, MESH_VELOCITY]

    def displacement(self, step: Step) -> Expr:
        assert self.keys.displacement
        return step.value(self.keys.displacement, vector=True)

    def boundary_value(self, step: Step) -> Expr | None:
        return step.mesh_velocity if self.kind else None

    def residuals(self) -> Residuals:
        if self.case.time.steady or not self.sweeps:
            return {}
        return {"pressure": self._missed_volume}

    def _missed_volume(self, step: Step) -> list[Form]:
        axisymmetric = step.domain.radius is not None
        missed = missed_volume_term(
            step.test("pressure"),
            step.new("displacement"),
            step.mesh_velocity,
            step.changes("displacement"),
            axisymmetric,
        )
        return [missed * step.domain.plain_measure(self.on)(degree=4)]


def missed_volume_term(
    test: Expr,
    displacement: Expr,
    velocity: Expr,
    changes: Sequence[tuple[Expr, Expr, Expr]],
    axisymmetric: bool,
) -> Expr:
    """q (w.n ds - dV/dt) on the wall at rest, where dV/dt is the rate at which it sweeps volume.

    The wall's velocity w times its new area misses that rate by a little. Continuity, -q div u, is
    given the difference back, so that the flow through the ports is the volume's rate exactly.
    """
    true_rate = sum(weight * swept(old, new, axisymmetric) for weight, old, new in changes)
    return test * (sweeping(velocity, displacement, axisymmetric) - true_rate)
