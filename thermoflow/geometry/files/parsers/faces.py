"""Meshes of finite volumes, which list faces and the cells on their two sides."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from thermoflow.geometry.arrays import Indices, Points
from thermoflow.geometry.files.faults import damaged
from thermoflow.geometry.importing import cutting
from thermoflow.geometry.importing.contents import (
    LINE,
    SOLIDS,
    TETRAHEDRON,
    TRIANGLE,
    MeshContents,
    flat_kind,
    rows_by_value,
)

Zones = Mapping[str, Indices]


@dataclass(frozen=True)
class FaceList:
    """The corners of face k are `corners[starts[k] : starts[k + 1]]`."""

    corners: Indices
    starts: Indices
    cells: Indices
    """Over (face, side). Beyond the boundary it is -1."""

    def of_size(self) -> list[tuple[Indices, Indices]]:
        """For each number of corners, the faces that have it, and their corners."""
        return [
            (faces, self.corners[self.starts[faces, None] + np.arange(size)])
            for size, faces in rows_by_value(np.diff(self.starts)).items()
        ]

    def centre(self, points: Points, faces: Indices) -> Points:
        """The middle of the box around some faces."""
        chosen = np.zeros(len(self.cells), dtype=bool)
        chosen[faces] = True
        corners = points[self.corners[np.repeat(chosen, np.diff(self.starts))]]
        return (corners.min(axis=0) + corners.max(axis=0)) / 2


def counted_rows(numbers: Indices, count: int, extra: int = 0) -> Indices:
    """Where each row begins, and where the last ends. A row is its length, and then its entries.

    Each row has `extra` entries beyond its length.
    """
    width = 1 + int(numbers[0]) + extra if count else 1
    if len(numbers) == count * width and (numbers[::width] == width - 1 - extra).all():
        return np.arange(count + 1) * width
    places = [0]
    for _ in range(count):
        places.append(places[-1] + 1 + max(numbers.item(places[-1]), 0) + extra)
    if places[-1] > len(numbers):
        raise IndexError(places[-1])
    return np.array(places)


def from_faces(points: Points, faces: FaceList, patches: Zones, zones: Zones) -> MeshContents:
    """`patches` are sets of faces, and `zones` sets of cells. Without cells, it is a surface."""
    if faces.corners.min(initial=0) < 0 or faces.corners.max(initial=0) >= len(points):
        raise damaged("its faces refer to points that it lacks")
    contents, sizes = MeshContents(points, weld=None), np.diff(faces.starts)
    contents.check()
    if not np.isfinite(points).all():
        raise damaged("some coordinates are not numbers")
    if not len(sizes) or not ((sizes == 2).all() or (sizes > 2).all()):
        raise damaged("it has no faces, or some with too few corners")
    if sizes[0] == 2:
        facets, sources = faces.corners.reshape(-1, 2), np.arange(len(sizes))
    else:
        facets, sources = _triangles(contents, faces)
    rows, sides = np.nonzero(faces.cells[sources] >= 0)
    if len(rows):
        owners = faces.cells[sources[rows], sides]
        if owners.max() >= len(rows) or np.bincount(owners).min() <= facets.shape[1]:
            raise damaged("some cells lack faces")
        if sizes[0] == 2:
            parents = _add_polygons(contents, facets[rows], owners)
        else:
            parents = _add_solids(contents, faces, facets[rows], 2 * sources[rows] + sides, owners)
        for block, cells in zip(contents.blocks, parents, strict=True):
            block.sets = {n: np.flatnonzero(np.isin(cells, zone)) for n, zone in zones.items()}
    order = np.argsort(sources, kind="stable")
    firsts = np.searchsorted(sources[order], np.arange(len(sizes) + 1))
    for name, members in patches.items():
        counts = firsts[members + 1] - firsts[members]
        places = np.repeat(firsts[members + 1] - counts.cumsum(), counts) + np.arange(counts.sum())
        contents.add(LINE if sizes[0] == 2 else TRIANGLE, facets[order[places]], [name])
    return contents


def _triangles(contents: MeshContents, faces: FaceList) -> tuple[Indices, Indices]:
    """The faces as triangles, and the face of each.

    A face of five corners or more gets a point in its middle, as some of them may be in a line.
    """
    ranks, triangles, sources = cutting.vertex_ranks(contents.points), [], []
    for numbers, corners in faces.of_size():
        if corners.shape[1] <= 4:
            pieces = cutting.fans(corners, ranks)
        else:
            middles = len(contents.points) + np.indices(corners.shape)[0]
            contents.points = np.concatenate([contents.points, contents.points[corners].mean(1)])
            pieces = np.stack([middles, corners, np.roll(corners, -1, axis=1)], axis=2)
        triangles.append(pieces.reshape(-1, 3))
        sources.append(np.repeat(numbers, pieces.shape[1]))
    return np.concatenate(triangles), np.concatenate(sources)


def _add_solids(
    contents: MeshContents, faces: FaceList, triangles: Indices, sides: Indices, owners: Indices
) -> list[Indices]:
    """Add the cells as tetrahedra, and give the cell that each is a part of."""
    ranks = cutting.vertex_ranks(contents.points)
    contents.points, tetrahedra, parents = cutting.fill_with_cones(
        contents.points, triangles, sides, owners, ranks
    )
    contents.add(TETRAHEDRON, tetrahedra)
    # A cell's kind shows in how many faces it has, and how many triangles those make.
    known = {(len(k.faces), sum(len(f) - 2 for f in k.faces)): k.plural for k in SOLIDS}
    face_counts = np.bincount(faces.cells[faces.cells >= 0]).tolist()
    shapes = Counter(zip(face_counts, np.bincount(owners).tolist(), strict=True))
    counts = Counter[str]()
    for shape, count in shapes.items():
        counts[known.get(shape, "polyhedra")] += count
    uncut = counts.pop(TETRAHEDRON.plural, 0)
    if counts:
        contents.notes.append(cutting.cutting_note(counts, len(tetrahedra) - uncut))
    return [parents]


def _add_polygons(contents: MeshContents, edges: Indices, owners: Indices) -> list[Indices]:
    """Add the cells of a 2D mesh, in a block for each number of corners, and give their numbers."""
    counts, parents = np.bincount(owners), []
    edges, firsts = edges[np.argsort(owners, kind="stable")], counts.cumsum() - counts
    for count, cells in rows_by_value(counts).items():
        # Each corner is on two edges.
        corners = np.sort(edges[firsts[cells, None] + np.arange(count)].reshape(len(cells), -1))
        if (corners[:, ::2] != corners[:, 1::2]).any():
            raise damaged("the edges of some cells do not close")
        corners = corners[:, ::2]
        middles = contents.points[corners].mean(axis=1)
        arms = contents.points[corners] - middles[:, None]
        around = np.take_along_axis(corners, np.arctan2(arms[..., 1], arms[..., 0]).argsort(), 1)
        if count <= 4:
            contents.add(flat_kind(count), around)
            parents.append(cells)
        else:
            tips = len(contents.points) + np.indices(around.shape)[0]
            contents.points = np.concatenate([contents.points, middles])
            fans = np.stack([tips, around, np.roll(around, -1, axis=1)], axis=2)
            contents.add(TRIANGLE, fans.reshape(-1, 3))
            contents.notes.append("its polygons are cut into triangles")
            parents.append(np.repeat(cells, count))
    return parents
