"""`[mesh]`."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool

from thermoflow.language.section import Section
from thermoflow.language.values import (
    Axes,
    Count,
    CountOrZero,
    Counts,
    Files,
    Formula,
    Lengths,
    Names,
    NonNegative,
    Point,
    Position,
    Positive,
)


class Part(Section):
    """A box, a polygon, a cylinder or a ball. Gmsh joins parts in the order written."""

    box: tuple[Point, Point] | None = None
    """Its lower and upper corner."""
    polygon: Annotated[list[Point], Field(min_length=3)] | None = None
    """Its corners in order, in 2D."""
    cylinder: tuple[Point, Point] | None = None
    """The two ends of its axis, in 3D."""
    ball: Point | None = None
    """Its centre. In 2D it is a disc."""
    radius: Lengths | None = None
    """Of a ball or a cylinder. Two radii make a cone."""
    remove: StrictBool = False
    """It is cut out of the parts before it."""

    @property
    def kinds(self) -> list[str]:
        return [kind for kind in ("box", "polygon", "cylinder", "ball") if getattr(self, kind)]

    @property
    def points(self) -> list[list[float]]:
        return [self.ball] if self.ball else [*(self.box or self.polygon or self.cylinder or ())]


class Rounding(Section):
    """Edges of the joined `parts` that are rounded off; in 2D, corners."""

    radius: Positive
    """It must be well below the width of the faces beside those edges."""
    where: Formula | None = None
    """A condition on position. It takes the sharp edges that meet it all along; by default all."""


class LocalSize(Section):
    """Smaller cells near some boundaries or in some regions. Beyond, they grow to the usual."""

    on: Names
    """Boundaries, or names in `mesh.regions`."""
    spacing: Positive
    """The size of a cell there."""
    distance: NonNegative = 0.0
    """How far from there the cells keep that size."""


class Layers(Section):
    """Thin layers of cells along walls, which resolve the shear there."""

    on: Names
    """The walls."""
    count: Annotated[Count, Field(le=30)] = 3
    """The number of layers."""
    first: Positive | None = None
    """The thickness of the layer at the wall. By default all together are half as thick as the
    wall's cells are long.
    """
    growth: Annotated[Positive, Field(ge=1, le=3)] = 1.3
    """Each layer is this many times as thick as the one before."""


class Mesh(Section):
    """A built-in `shape`, or a `file`."""

    shape: Literal["interval", "rectangle", "box", "blocks", "parts"] | None = None
    """An interval is for a conservation law only."""
    size: Lengths | None = None
    """Of an interval, a rectangle or a box: one length, or one an axis. By default 1."""
    origin: Position | None = None
    """Their lower corner. By default 0."""
    blocks: Annotated[list[tuple[Point, Point]], Field(min_length=1)] | None = None
    """A list of `[lower corner, upper corner]`. They must form one piece."""
    parts: dict[str, Part] = {}
    rounded: dict[str, Rounding] = {}
    sizes: dict[str, LocalSize] = {}
    layers: Layers | None = None
    cells: Counts | None = None
    """Along each side (of the first block), in place of `spacing`: one number, or one an axis."""
    spacing: Positive | None = None
    """The size of a cell, after `scale`; for a `.geo` file, the largest."""
    refinement: Annotated[Positive, Field(ge=1)] = 1.0
    """Every cell is this many times smaller than the other keys, or the file, would have it. A file
    that is already meshed takes 2, 4, 8 and so on: its cells are split, and its shape stays.
    """
    refine: Annotated[CountOrZero, Field(le=10)] = 0
    """The number of times that all cells are halved once they are spread over the ranks, so that no
    rank holds the fine mesh. New vertices of the boundary go on the true surface, if that is known.
    """
    diagonal: Literal["left", "right", "mirrored", "none"] | None = None
    """How squares are cut in 2D; by default to the left. `"mirrored"` is symmetric about the middle
    in x, and `"none"` leaves quadrilaterals.
    """
    grading: Annotated[Positive, Field(ge=1)] | None = None
    """Cells shrink by this factor toward the boundary, or the sides of the blocks."""
    file: str | None = None
    """A mesh, a Gmsh script, a solid or a surface; or the folder of a mesh from OpenFOAM or
    SimVascular.
    """
    tags: Files | None = None
    """Files that hold the numbers of the mesh's facets or cells, as FEniCS writes them. One with no
    numbers gives its own name to its cells. By default, those that lie beside the mesh and fit it.
    """
    tag_array: str | None = None
    """The array over a file's cells whose values are its groups, if it has several."""
    unit: Literal["m", "cm", "mm", "um", "inch"] | None = None
    """The unit that a STEP or IGES file's lengths are turned into before `scale`; by default mm."""
    scale: Positive = 1.0
    """Multiplies a file's coordinates: 0.001 turns millimetres into metres."""
    axisymmetric: StrictBool = False
    """Turns a 2D mesh about the x axis."""
    boundaries: dict[str, Formula] = {}
    """Each entry is a condition. The facets whose centres meet it take its name."""
    regions: dict[str, Formula] = {}
    """Each entry is a condition. The cells whose centres meet it take its name."""
    displacement: Formula | None = None
    """Moves each vertex once all is named: `[0, "0.1 * sin(x) * (1 - y)"]` ripples a floor."""
    mask: Formula | None = None
    """A condition on position. The cells whose centres meet it are left out, and the faces that
    this bares are `wall`.
    """
    periodic: Axes = []
    """The axes along which the two sides of an interval, a rectangle, a box or a file's mesh are
    joined. By default, those that a file calls periodic, unless the case uses those sides.
    """

    @property
    def formulas(self) -> dict[str, Formula]:
        """The expressions of position, by their keys."""
        return {
            **{f"boundaries.{name}": where for name, where in self.boundaries.items()},
            **{f"regions.{name}": where for name, where in self.regions.items()},
            **{f"rounded.{name}.where": r.where for name, r in self.rounded.items() if r.where},
            **({"displacement": self.displacement} if self.displacement else {}),
            **({"mask": self.mask} if self.mask else {}),
        }

    @property
    def periodic_axes(self) -> list[int]:
        return sorted(map("xyz".index, self.periodic))

    @property
    def dimension(self) -> int | None:
        """That of a built-in shape; a file's is not known until it is read."""
        if self.shape == "blocks":
            return len(self.blocks[0][0]) if self.blocks else None
        if self.shape == "parts":
            return next((len(point) for part in self.parts.values() for point in part.points), None)
        return {"interval": 1, "rectangle": 2, "box": 3, None: None}[self.shape]
