"""`[shape]`."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from thermoflow.case.sections.goals import ControlSettings
from thermoflow.language.section import Section
from thermoflow.language.values import CountOrZero, Counts, Names, NonNegative, Point, Positive

# The name of the control that the table adds.
SHAPE = "shape"
DISTORTION = "shape_distortion"
# The optimiser's default. Beyond it, iterations mostly move vertices along the walls.
SHAPE_TOLERANCE = 5e-3

Kept = Annotated[
    list[Literal["volume", "centroid"]],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


class ShapeSettings(Section):
    """Walls that `optimize` may move. Their displacement is the control `shape`."""

    on: Names
    """The boundaries that are free to move. Their rim stays on the boundaries beside them, and
    slides along an axis or a symmetry plane.
    """
    keep: Kept = []
    """What every shape has as the first one does: the domain's `"volume"`, its `"centroid"`, or
    both. That keeps them for a body inside it too.
    """
    box: tuple[Point, Point] | None = None
    """The lower and upper corner of a box in which the free walls stay."""
    lattice: Annotated[Counts, Field(min_length=1, max_length=3)] | None = None
    """Moves the walls by cubic splines, which keeps them smooth: the number of control points along
    each axis, or one number for all. Without it, each vertex of the walls moves by itself.
    """
    scale: Positive | None = None
    """A typical displacement, which weighs the shape against the other controls. By default, a
    twentieth of the free walls' extent.
    """
    distortion_penalty: NonNegative | None = None
    """The weight of the term `shape_distortion`, which keeps cells from collapsing. The term is a
    mean over all cells, in which one counts only once it is stretched to 2.4 times its length.
    By default `optimize` chooses the weight from the first gradient, and other commands take 0.
    """
    remesh_quality: Annotated[NonNegative, Field(lt=1)] = 0.3
    """`optimize` meshes the shape anew once a cell has kept less than this share of its quality.
    With 0, it never does.
    """
    max_remeshes: CountOrZero = 10
    """The most attempts at a new mesh. After those, the search goes on with the one it has."""

    @property
    def control(self) -> ControlSettings:
        """The entry that it adds to `[controls]`. A lattice's values lie at no nodes."""
        return ControlSettings.model_validate(
            {"time": "constant"} | ({} if self.lattice else {"on": self.on})
        )
