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
    """One solid of a mesh with `shape = "parts"`: a box, a polygon, a cylinder or a ball. The parts
    are joined or cut out in the order written, and the result is the domain.
    """

    box: tuple[Point, Point] | None = None
    """The lower and the upper corner of a box, or in 2D of a rectangle, as in `[[0, 0], [2, 1]]`.
    """
    polygon: Annotated[list[Point], Field(min_length=3)] | None = None
    """The corners of a polygon in 2D, in order around it, as in `[[0, 0], [1, 0], [0, 1]]`."""
    cylinder: tuple[Point, Point] | None = None
    """The two ends of the axis of a cylinder in 3D, as in `[[0, 0, 0], [1, 0, 0]]`. It needs a
    `radius` too.
    """
    ball: Point | None = None
    """The centre of a ball, or in 2D of a disc, as in `[0.2, 0.2]`. It needs a `radius` too."""
    radius: Lengths | None = None
    """The radius of a ball or a cylinder, a length. A list of two radii, one for each end, turns a
    cylinder into a cone.
    """
    remove: StrictBool = False
    """Whether this part is cut out of the parts before it, as an obstacle is. Otherwise it is added
    to them.
    """

    @property
    def kinds(self) -> list[str]:
        return [kind for kind in ("box", "polygon", "cylinder", "ball") if getattr(self, kind)]

    @property
    def points(self) -> list[list[float]]:
        return [self.ball] if self.ball else [*(self.box or self.polygon or self.cylinder or ())]


class Rounding(Section):
    """Rounds off sharp edges of the shape that `[mesh.parts]` makes, or in 2D its corners."""

    radius: Positive
    """The radius of the rounding, a length. It must be well below the width of the faces beside the
    edges.
    """
    where: Formula | None = None
    """A condition on position that selects the edges, such as `"z == 1"`. An edge must meet it
    along its whole length. By default all sharp edges that are left are rounded.
    """


class LocalSize(Section):
    """A place with smaller cells, near some boundaries or in some regions. Further away, the cells
    grow back to their usual size.
    """

    on: Names
    """The boundaries near which the cells are smaller, or the names in `mesh.regions` within which
    they are.
    """
    spacing: Positive
    """The size of a cell at the places in `on`, a length."""
    distance: NonNegative = 0.0
    """The distance from the places in `on` up to which the cells keep the smaller size, a length.
    """


class Layers(Section):
    """Lines walls with thin layers of cells, which resolve the steep change of velocity there."""

    on: Names
    """The boundaries that are lined with layers, as one name or a list."""
    count: Annotated[Count, Field(le=30)] = 3
    """The number of layers on each wall, up to 30."""
    first: Positive | None = None
    """The thickness of the layer that touches the wall, a length. By default all layers together
    are half as thick as the wall's cells are long.
    """
    growth: Annotated[Positive, Field(ge=1, le=3)] = 1.3
    """The ratio of each layer's thickness to that of its neighbour nearer the wall, from 1 to 3."""


class Mesh(Section):
    """The domain and its cells. Give either a built-in `shape` or a `file`. Lengths are in the
    case's own unit.
    """

    shape: Literal["interval", "rectangle", "box", "blocks", "parts"] | None = None
    """The built-in shape of the domain. A `"rectangle"` or a `"box"` is given by `size`, `"blocks"`
    by the key of that name, and `"parts"` by the tables `[mesh.parts.NAME]`. An `"interval"` is for
    conservation laws only.
    """
    size: Lengths | None = None
    """The lengths of the sides of an interval, a rectangle or a box: one for all axes, or one for
    each, as in `[4, 1]`. By default each is 1.
    """
    origin: Position | None = None
    """The position of the lower corner of an interval, a rectangle or a box. By default all its
    coordinates are 0.
    """
    blocks: Annotated[list[tuple[Point, Point]], Field(min_length=1)] | None = None
    """The rectangles or boxes whose union is the domain, each as `[lower corner, upper corner]`.
    They must form one piece. `[[[0, 0], [2, 1]], [[0, 1], [1, 2]]]` makes an L.
    """
    parts: dict[str, Part] = {}
    rounded: dict[str, Rounding] = {}
    sizes: dict[str, LocalSize] = {}
    layers: Layers | None = None
    cells: Counts | None = None
    """The number of cells along each side of a built-in shape: one number for all axes, or one for
    each. With `blocks` it counts along the first block. Give either this key or `spacing`.
    """
    spacing: Positive | None = None
    """The size of a cell, a length in the case's unit (that is, after `scale`). For a `.geo` file
    it is the largest size.
    """
    refinement: Annotated[Positive, Field(ge=1)] = 1.0
    """The factor by which every cell is made smaller than the other keys, or the file, would have
    it. A file that is already meshed takes only 2, 4, 8 and so on: its cells are split, and its
    shape stays.
    """
    refine: Annotated[CountOrZero, Field(le=10)] = 0
    """The number of times that every edge is halved after the mesh has been spread over the ranks,
    so that no rank holds the fine mesh. New vertices of the boundary go on the true surface, if
    that is known.
    """
    diagonal: Literal["left", "right", "mirrored", "none"] | None = None
    """How the squares of a built-in 2D shape are cut into triangles. The cut falls with x under
    `"left"`, the default, and rises under `"right"`. `"mirrored"` is symmetric about the middle in
    x, and `"none"` leaves quadrilaterals.
    """
    grading: Annotated[Positive, Field(ge=1)] | None = None
    """The factor, 1 or more, by which the cells shrink toward the boundary, or toward the sides of
    each of the `blocks`.
    """
    file: str | None = None
    """The path of a mesh, a Gmsh script, a CAD solid or a scanned surface, or of the folder of a
    mesh from OpenFOAM or SimVascular.
    """
    tags: Files | None = None
    """The files that hold the group numbers of the mesh's facets or cells, as FEniCS writes them. A
    file with no numbers gives its own name to its cells. By default the files that lie beside the
    mesh and fit it are read.
    """
    tag_array: str | None = None
    """The name of the array in the mesh's file whose values number the boundaries and regions, such
    as `"CellEntityIds"`. It is needed only if several arrays could do so.
    """
    unit: Literal["m", "cm", "mm", "um", "inch"] | None = None
    """The unit into which the lengths of a STEP or IGES file are converted, before `scale` is
    applied. By default it is the millimetre.
    """
    scale: Positive = 1.0
    """A factor on the coordinates in the mesh's file. For example, 0.001 turns millimetres into
    metres.
    """
    axisymmetric: StrictBool = False
    """Whether a 2D mesh stands for the body that it sweeps when turned about the x axis. The
    coordinate y is then the radius.
    """
    boundaries: dict[str, Formula] = {}
    """Names for parts of the boundary, each with a condition on position, as in `{ inlet = "x == 0"
    }`. A facet takes the first name whose condition its centre meets.
    """
    regions: dict[str, Formula] = {}
    """Names for sets of cells, each with a condition on position, as in `{ wake = "x > 2" }`. A
    cell belongs to a region if its centre meets the condition.
    """
    displacement: Formula | None = None
    """A vector of lengths, as an expression of position, by which each vertex is moved after the
    boundaries and regions have been named. `[0, "0.1 * sin(x) * (1 - y)"]` ripples a floor.
    """
    mask: Formula | None = None
    """A condition on position that removes cells, such as `"x^2 + y^2 < 0.1"`. The cells whose
    centres meet it are left out, and the facets that this lays bare form the boundary `wall`.
    """
    periodic: Axes = []
    """The axes along which the two opposite sides of an interval, a rectangle, a box or a file's
    mesh are joined, as in `["x"]`. By default the sides that a file calls periodic are joined,
    unless the case uses them.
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
