"""What a mesh file holds, in a form that is the same for every format."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from thermoflow.geometry.arrays import Indices, Points, point_tree

# As a share of the extent: two files may hold the same vertex, each in single precision.
SAME_VERTEX = 1e-5
# A mesh is flat if it is no thicker than this share of its extent.
FLAT = 1e-6


@dataclass(frozen=True)
class CellKind:
    """A shape of cell. Its corners are in the order of VTK and Gmsh, or in the mirrored one."""

    plural: str
    dimension: int
    corners: int
    faces: tuple[tuple[int, ...], ...] = ()


POINT = CellKind("points", 0, 1)
LINE = CellKind("lines", 1, 2)
TRIANGLE = CellKind("triangles", 2, 3, ((0, 1), (1, 2), (2, 0)))
QUADRILATERAL = CellKind("quadrilaterals", 2, 4, ((0, 1), (1, 2), (2, 3), (3, 0)))
# Solids have their faces in the order in which Abaqus numbers them.
TETRAHEDRON = CellKind("tetrahedra", 3, 4, ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)))
PYRAMID = CellKind("pyramids", 3, 5, ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)))
PRISM = CellKind("prisms", 3, 6, ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)))
HEXAHEDRON = CellKind(
    "hexahedra",
    3,
    8,
    ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
)
SOLIDS = (TETRAHEDRON, PYRAMID, PRISM, HEXAHEDRON)
_FLAT_KINDS = {kind.corners: kind for kind in (POINT, LINE, TRIANGLE, QUADRILATERAL)}


def flat_kind(corners: int) -> CellKind:
    """The point, the line or the polygon that has so many corners."""
    return _FLAT_KINDS.get(corners) or CellKind("polygons", 2, corners)


@dataclass
class CellBlock:
    """Cells of one kind. Each of the `sets` lists the rows of `corners` that have its name."""

    kind: CellKind
    corners: Indices
    sets: dict[str, Indices] = field(default_factory=dict)
    is_attached: bool = False
    """Whether it is from a second file, which only names cells."""


@dataclass
class MeshContents:
    """The cells of the highest dimension make the mesh. Sets of facets or nodes name boundaries."""

    points: Points
    blocks: list[CellBlock] = field(default_factory=list)
    node_sets: dict[str, Indices] = field(default_factory=dict)
    periods: list[Points] = field(default_factory=list)
    """For each pair of sides that it calls periodic, the way from one to the other."""
    notes: list[str] = field(default_factory=list)
    """What the reader warned of, or left out."""
    weld: float | None = 1e-10
    """Points within this share of the extent are one, as where pieces meet. None keeps slits."""
    late_names: set[str] = field(default_factory=set)
    """Boundaries whose names older releases did not read, so that their cases have others."""
    aliases: dict[str, list[str]] = field(default_factory=dict)
    """What older releases called some boundaries instead."""
    hidden: set[str] = field(default_factory=set)
    """Regions of a program's own bookkeeping, which exist only for a case that names them."""
    order: list[str] = field(default_factory=list)
    """The names as the file lists them, if that is not as they come up in the blocks."""

    def __post_init__(self) -> None:
        points = np.asarray(self.points, dtype=float)
        self.points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    @property
    def dimension(self) -> int:
        return max((block.kind.dimension for block in self.blocks if len(block.corners)), default=0)

    @property
    def is_surface(self) -> bool:
        """Whether it is polygons in space, and no 2D mesh. Its corners must have been checked."""
        if self.dimension != 2:
            return False
        sheets = [block.corners.ravel() for block in self.blocks if block.kind.dimension == 2]
        return flat_axis(self.points[np.unique(np.concatenate(sheets))]) is None

    def names(self, dimension: int) -> list[str]:
        """Those of the sets that hold cells of a dimension."""
        blocks = (block for block in self.blocks if block.kind.dimension == dimension)
        found = (name for block in blocks for name, rows in block.sets.items() if len(rows))
        return list(dict.fromkeys(found))

    def add(self, kind: CellKind, nodes: Indices, names: Iterable[str] = ()) -> CellBlock:
        """Add cells that all have some names. Curved cells are taken as straight."""
        corners = np.asarray(nodes[:, : kind.corners], dtype=np.int64)
        everyone = np.arange(len(corners))
        self.blocks.append(CellBlock(kind, corners, dict.fromkeys(names, everyone)))
        return self.blocks[-1]

    def extend(self, piece: "MeshContents") -> None:
        """Add a piece of the mesh that has points of its own."""
        piece.check()
        first = len(self.points)
        self.points = np.concatenate([self.points, piece.points])
        self.blocks += [CellBlock(b.kind, b.corners + first, b.sets) for b in piece.blocks]
        self.notes += piece.notes
        self.late_names |= piece.late_names

    def attach(self, tags: "MeshContents", label: str) -> bool:
        """Take over the sets of another file, if it lies on our vertices. Tells whether it does.

        A name that we have already gets the label in front.
        """
        self.check()
        tags.check()
        blocks = [block for block in tags.blocks if block.sets and len(block.corners)]
        if not blocks:
            return False
        needed = np.unique(np.concatenate([block.corners.ravel() for block in blocks]))
        gaps, nearest = point_tree(self.points).query(tags.points[needed])
        if gaps.max() > SAME_VERTEX * np.ptp(self.points, axis=0).max():
            return False
        taken = {dimension: self.names(dimension) for dimension in range(4)}
        for block in blocks:
            sets = {
                f"{label}_{name}" if name in taken[block.kind.dimension] else name: rows
                for name, rows in block.sets.items()
            }
            corners = nearest[np.searchsorted(needed, block.corners)]
            self.blocks.append(CellBlock(block.kind, corners, sets, is_attached=True))
            self.late_names |= sets.keys() - {*taken[self.dimension - 1]}
        self.notes += tags.notes
        return True

    def check(self) -> None:
        """Raises ValueError unless every cell's corners are points with coordinates."""
        lists = [*(block.corners for block in self.blocks), *self.node_sets.values()]
        for numbers in (numbers for numbers in lists if numbers.size):
            if numbers.min() < 0 or numbers.max() >= len(self.points):
                raise ValueError("its cells refer to points that it lacks; export it again")
        if (faulty := np.asarray(~np.isfinite(self.points).all(axis=1))).any():
            if any(faulty[numbers].any() for numbers in lists):
                raise ValueError("some coordinates are not numbers; export it again")
            self.points[faulty] = self.points[faulty.argmin()]  # Nothing uses them.


def flat_axis(points: Points) -> int | None:
    """The axis along which some points do not spread, if there is one."""
    spans = np.ptp(points, axis=0)
    return next((axis for axis in (2, 1, 0) if spans[axis] <= FLAT * spans.max()), None)


def rows_by_value(values: Indices) -> dict[int, Indices]:
    """Where each of the values stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def some_of(names: Iterable[str], most: int = 6) -> str:
    """A list for a message."""
    quoted = [f"'{name}'" for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more
