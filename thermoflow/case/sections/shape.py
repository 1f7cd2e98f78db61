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
    """With this table, `optimize` may move some walls to find their best shape. Their displacement
    is a control named `shape`.
    """

    on: Names
    """The boundaries that are free to move. Their rim stays on the boundaries beside them, and
    slides along an axis or a symmetry plane.
    """
    keep: Kept = []
    """The properties of the first shape that every later one must share: the domain's `"volume"`,
    its `"centroid"`, or a list of both. Keeping both also keeps those of a body inside the domain.
    """
    box: tuple[Point, Point] | None = None
    """The lower and the upper corner of a box that the free walls may not leave, as in `[[-1, 0],
    [1, 1.5]]`.
    """
    lattice: Annotated[Counts, Field(min_length=1, max_length=3)] | None = None
    """The number of points of a cubic spline that moves the walls, and so keeps them smooth: one
    number for all axes, or one for each. Without this key, each vertex of the walls moves by
    itself.
    """
    scale: Positive | None = None
    """A typical displacement of the walls, a length, which weighs the shape against the other
    controls. By default it is a twentieth of the free walls' extent.
    """
    distortion_penalty: NonNegative | None = None
    """The weight of the term `shape_distortion`, which keeps cells from collapsing. The term is a
    mean over all cells, in which one counts only once it is stretched to 2.4 times its length.
    By default `optimize` chooses the weight from the first gradient, and other commands take 0.
    """
    remesh_quality: Annotated[NonNegative, Field(lt=1)] = 0.3
    """The share of its first quality below which a cell makes `optimize` mesh the shape anew. With
    0, the shape is never meshed anew.
    """
    max_remeshes: CountOrZero = 10
    """The most times that `optimize` tries to mesh the shape anew. After that, the search goes on
    with the mesh that it has.
    """

    @property
    def control(self) -> ControlSettings:
        """The entry that it adds to `[controls]`. A lattice's values lie at no nodes."""
        return ControlSettings.model_validate(
            {"time": "constant"} | ({} if self.lattice else {"on": self.on})
        )
