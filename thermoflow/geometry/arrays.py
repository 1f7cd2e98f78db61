"""A mesh as plain arrays of simplices, and the naming of its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from thermoflow.core.errors import CaseError
from thermoflow.geometry.naming import Naming
from thermoflow.geometry.true_shape import Displacement, TrueSurface
from thermoflow.language.expression import Expression

Indices = NDArray[np.int64]
Points = NDArray[np.float64]
Mask = NDArray[np.bool_]
# A periodic axis, with its lower and its upper end.
Seam = tuple[int, float, float]
# Work on the corners of all cells takes so many at a time, to bound its memory.
CELLS_AT_ONCE = 50_000


@dataclass
class MeshArrays:
    """`facets` are the exterior ones. Each boundary is a mask of them, each region one of cells."""

    points: Points
    cells: Indices
    facets: Indices = field(init=False)
    owners: Indices = field(init=False)
    boundaries: dict[str, Mask] = field(default_factory=dict)
    regions: dict[str, Mask] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """What was repaired or assumed."""
    axisymmetric: bool = False
    quadrilaterals: Indices | None = None
    """If they are the true cells: their corners in order. `cells` then holds their `halves`."""
    seams: list[Seam] = field(default_factory=list)
    """Each periodic axis with its two ends. The facets that are joined there are no `facets`."""
    halvings: int = 0
    """How often PETSc is still to halve every edge."""
    clustered: bool = False
    heeds_names: bool = False
    """Whether it would differ for a case that used other names of boundaries and regions."""
    surface: TrueSurface | None = None
    """The shape that was meshed, before any displacement."""
    displacement: Displacement | None = None
    undisplaced: Points | None = None
    """The points before the displacement, if there is one."""
    interfaces: dict[str, list[str]] = field(default_factory=dict)
    """The names that a file gives to interfaces, each with the regions on its near and far side."""

    def __post_init__(self) -> None:
        corners, sides = self.cells.shape[1], sides_of(self.cells)
        _, first, counts = np.unique(row_keys(sides), return_index=True, return_counts=True)
        if counts.max() > 2:
            centre = describe(self.points[sides[first[counts.argmax()]]])
            raise CaseError(f"mesh: cells overlap near {centre}; mesh each part once")
        self.facets, self.owners = sides[first[counts == 1]], first[counts == 1] // corners

    @property
    def true_cells(self) -> Indices:
        return self.cells if self.quadrilaterals is None else self.quadrilaterals

    @property
    def extent(self) -> float:
        return float(np.ptp(self.points, axis=0).max())

    def cluster(self) -> None:
        """Put the cells in the order of a k-d tree, in which any stretch of them is compact."""
        if self.quadrilaterals is not None:
            return
        order = point_tree(sum(self.points[corner] for corner in self.cells.T)).indices
        self.cells, self.owners = self.cells[order], np.argsort(order)[self.owners]
        self.regions = {name: mask[order] for name, mask in self.regions.items()}
        self.clustered = True

    def joined(self) -> tuple[Points, Indices]:
        """The vertices, with a seam's upper ones at its lower end, and each one's number."""
        if not self.seams:
            return self.points, np.arange(len(self.points))
        points, numbers = np.unique(wrapped(self.points, self.seams), axis=0, return_inverse=True)
        return points, numbers.ravel()

    def name_by_position(
        self, tests: Mapping[str, Expression], parameters: Mapping[str, Expression]
    ) -> None:
        """Move facets whose centres pass a test to its name. The first test passed wins."""
        centres = self.points[self.facets].mean(axis=1)
        naming = Naming(parameters, self.extent)
        self.boundaries = naming.boundaries(tests, self.boundaries, centres, self.outward_normals())

    def outward_normals(self) -> Points:
        """Those of the facets, of length 1."""
        corners = self.points[self.facets]
        inside = self.points[self.cells[self.owners]].mean(axis=1)
        normals = area_vectors(corners)
        normals *= np.sign(((corners[:, 0] - inside) * normals).sum(axis=1))[:, None]
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def name_regions(
        self, tests: Mapping[str, Expression], parameters: Mapping[str, Expression]
    ) -> None:
        """Name the cells whose centres pass a test. Regions may overlap."""
        centres = self.points[self.true_cells].mean(axis=1)
        for name, passed in Naming(parameters, self.extent).regions(tests, centres).items():
            self.regions[name] = np.resize(passed, len(self.cells))


def wrapped(points: Points, seams: Sequence[Seam]) -> Points:
    """Points at the upper end of a periodic axis are those at its lower end."""
    points = points.copy()
    for axis, lower, upper in seams:
        points[points[..., axis] > upper - 1e-10 * (upper - lower), axis] = lower
    return points


def unwrapped(corners: Points, seams: Sequence[Seam]) -> Points:
    """Corners over (cell, corner, axis), of which those of cells at a seam's upper end reach it."""
    corners = corners.copy()
    for axis, lower, upper in seams:
        along = (corners[..., axis] - lower) / (upper - lower)
        corners[(along < 1e-10) & (along.max(axis=1, keepdims=True) > 0.5), axis] = upper
    return corners


def halves(quadrilaterals: Indices) -> Indices:
    """Triangles: the first half of each quadrilateral, and then the second of each."""
    return np.concatenate([quadrilaterals[:, [0, 1, 2]], quadrilaterals[:, [0, 2, 3]]])


def sides_of(cells: Indices) -> Indices:
    """The sorted vertices of every side of every cell. Side k of a cell lacks its corner -1 - k."""
    corners = cells.shape[1]
    sides = np.sort(cells[:, list(combinations(range(corners), corners - 1))], axis=2)
    return sides.reshape(-1, corners - 1)


def area_vectors(corners: Points) -> Points:
    """For edges in 2D or triangles in 3D, the normal times the length or area."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def describe(points: Points, bounds: Points | None = None) -> str:
    """The middle of some points, for a message. What is round-off beside the bounds is 0."""
    middle = points.mean(axis=0)
    middle[np.abs(middle) < 1e-9 * np.abs(points if bounds is None else bounds).max()] = 0
    return f"({', '.join(f'{coordinate:.4g}' for coordinate in middle)})"


def point_tree(points: Points) -> KDTree:
    """SciPy's balanced tree splits a median of 0 at the next number, which is subnormal.

    Compiled kernels make the processor treat those as 0, and then the splitting never ends.
    """
    return KDTree(points, balanced_tree=False)


def merge_coincident(points: Points, tolerance: float) -> Indices:
    """For each point, the first of those that lie at the same place."""
    ranks = np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])
    _, first, distinct = np.unique(row_keys(ranks), return_index=True, return_inverse=True)
    pairs = point_tree(points[first]).query_pairs(tolerance, output_type="ndarray")
    groups = connected(pairs, len(first))[distinct]
    return np.unique(groups, return_index=True)[1][groups]


def connected(links: Indices, count: int) -> Indices:
    """A number for each of `count` items, which those joined through the linked pairs share."""
    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def as_keys(rows: Indices) -> NDArray[np.void]:
    """Each row as one comparable item."""
    rows = np.ascontiguousarray(rows, dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def row_keys(rows: Indices) -> Indices:
    """A number for each row, in the order of a dictionary. Those of two calls do not compare.

    No entry may be negative. They sort several times faster than `as_keys`.
    """
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        base = int(column.max(initial=0)) + 1
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def find_rows(rows: Indices, among: Indices) -> Indices:
    """The place of each row among some others, or -1."""
    if not len(among):
        return np.full(len(rows), -1)
    known, sought = np.split(row_keys(np.concatenate([among, rows])), [len(among)])
    order = np.argsort(known)
    places = order[np.searchsorted(known[order], sought).clip(max=len(known) - 1)]
    return np.where(known[places] == sought, places, -1)


def number_patches(
    masks: Mapping[str, Mask], first: int
) -> tuple[Indices, dict[str, frozenset[int]]]:
    """A number for each item, shared by items with the same names, and each name's numbers."""
    if not masks:
        return np.zeros(0, dtype=np.int64), {}
    bits = np.packbits(list(masks.values()), axis=0).T
    numbers = first + np.unique(row_keys(bits.astype(np.int64)), return_inverse=True)[1]
    return numbers, {n: frozenset(np.unique(numbers[mask]).tolist()) for n, mask in masks.items()}
