"""The features that are conditions on a field at the boundary."""

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, Self

from thermoflow.language.expression import Expression
from thermoflow.physics.base.algebra import Expr
from thermoflow.physics.base.feature import Feature
from thermoflow.physics.base.step import Step


class BoundaryFeature(Feature):
    """A feature whose keys go into a field's condition, as in `velocity = { traction = 0 }`."""

    table = "boundaries.NAME.FIELD"
    for_velocity: ClassVar[bool] = True
    for_scalars: ClassVar[bool] = False

    @classmethod
    def suits(cls, field: str) -> bool:
        return cls.for_velocity if field == "velocity" else cls.for_scalars

    @property
    def name(self) -> str:
        """That of its table in `[boundaries]`."""
        return self.path[1]

    @property
    def field(self) -> str:
        return self.path[2]

    @property
    def on(self) -> Sequence[str]:
        return self.case.boundaries[self.name].on

    @property
    def phases(self) -> Sequence[str]:
        """Those to which its table is limited, if it is."""
        return self.case.boundaries[self.name].during or ()

    @property
    def siblings(self) -> list["BoundaryFeature"]:
        """The other features of the same condition."""
        others = on_boundaries(self.case.features, self.field)
        return [other for other in others if other.name == self.name and other is not self]

    @property
    def kind(self) -> str | None:
        """What kind of condition it makes. A condition has one, which others may modify."""
        return self.switch

    def during(self, phase: str | None) -> Self | None:
        return self if not self.phases or phase in self.phases else self.while_shut()

    def while_shut(self) -> Self | None:
        """What remains of it outside the phases of its table."""
        return None

    # Its part in a step.

    def boundary_value(self, step: Step) -> Expr | None:
        """The value that it gives its field at the end of any step. It is asked for once."""
        return None

    def outer_pressure(self, step: Step) -> Expr:
        """If it `opens`, the pressure with which its terms push on the fluid."""
        raise NotImplementedError

    def displacement(self, step: Step) -> Expr:
        """If it `moves_mesh`, where its boundaries go in this step."""
        raise NotImplementedError

    def initial_displacement(self, step: Step, carried: Mapping[str, Expr]) -> Expr:
        """Where they are at t = 0, given what is `carried` over from another run."""
        return self.displacement(step)

    # Its traits.

    @property
    def is_wall(self) -> bool:
        """Whether a picture shows the shear on its boundaries."""
        return True

    @property
    def is_port(self) -> bool:
        """Whether its boundaries are there for fluid to pass."""
        return not (self.is_wall or self.slides)

    @property
    def opens(self) -> bool:
        """Whether fluid passes its boundaries as the pressure drives it."""
        return False

    @property
    def sets_pressure(self) -> bool:
        """Whether it fixes the pressure's level, which a closed and rigid domain leaves open."""
        return self.opens

    @property
    def holds_weakly(self) -> bool:
        """Whether its terms impose the condition's value, so that no node is given it."""
        return False

    @property
    def is_still(self) -> bool:
        """Whether it plainly holds its field at zero."""
        return False

    @property
    def slides(self) -> bool:
        """Whether the fluid slips along its boundaries. The mesh's nodes may then do so too."""
        return False

    @property
    def moves_mesh(self) -> bool:
        return False

    @property
    def sweeps(self) -> bool:
        """Whether it moves boundaries that no fluid passes, and so pushes the fluid aside."""
        is_tight = bool(self.kind) or any(sibling.slides for sibling in self.siblings)
        return self.moves_mesh and is_tight

    @property
    def wall_position(self) -> Expression | None:
        """The expression that shapes its boundaries directly, if one does."""
        return None


def on_boundaries(features: Iterable[Feature], field: str = "velocity") -> list[BoundaryFeature]:
    """Those among some features that are conditions on a field."""
    return [
        feature
        for feature in features
        if isinstance(feature, BoundaryFeature) and feature.field == field
    ]


def openings(features: Iterable[Feature]) -> list[str]:
    """The boundaries that some features leave open."""
    return [name for feature in on_boundaries(features) if feature.opens for name in feature.on]
