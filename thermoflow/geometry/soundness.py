"""Whether a mesh can be solved on: its faults, and the quality of its cells."""

import math
from collections.abc import Collection
from itertools import combinations

import numpy as np

from thermoflow.case.checks.mesh import MAX_CELLS
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import (
    MeshArrays,
    Points,
    area_vectors,
    connected,
    describe,
    find_rows,
    point_tree,
    row_keys,
    sides_of,
)


def refuse_too_many(counts: Array) -> None:
    """The number of cells is the product of the counts."""
    if np.prod(counts) > MAX_CELLS:
        raise CaseError(f"mesh: that is more than {MAX_CELLS:,} cells; use larger ones")


def refuse_bad_cells(arrays: MeshArrays) -> None:
    _refuse_flat_cells(arrays)
    _refuse_folds(arrays)
    if arrays.quadrilaterals is not None and not are_convex(arrays.points[arrays.quadrilaterals]):
        raise ValueError("some quadrilaterals are not convex; remesh it")


def quality(corners: Points) -> Points:
    """The mean ratio of each simplex: 1 if it is equilateral, and 0 if it is flat."""
    dimension = corners.shape[2]
    pairs = list(combinations(range(dimension + 1), 2))
    squares = sum(((corners[:, a] - corners[:, b]) ** 2).sum(axis=1) for a, b in pairs) / len(pairs)
    regular = math.sqrt((dimension + 1) / 2**dimension)
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return (sizes / regular) ** (2 / dimension) / squares


def free_corners(
    arrays: MeshArrays, openings: Collection[str], solids: Collection[str]
) -> MeshArrays:
    """Split each tetrahedron of fluid that has three faces on walls or on solids at its centre.

    All of its velocity nodes are prescribed, so nothing would determine the pressure at its tip.
    """
    walls = np.ones(len(arrays.facets), dtype=bool)
    for name in arrays.boundaries.keys() & set(openings):
        walls &= ~arrays.boundaries[name]
    if arrays.points.shape[1] == 2:
        return arrays
    faces = np.bincount(arrays.owners[walls], minlength=len(arrays.cells))
    if masks := [mask for name, mask in arrays.regions.items() if name in solids]:
        solid = np.any(masks, axis=0)
        on_solid = find_rows(sides_of(arrays.cells), sides_of(arrays.cells[solid])) >= 0
        faces = np.where(solid, 0, faces + on_solid.reshape(-1, 4).sum(axis=1))
    locked = faces >= 3
    if not locked.any():
        return arrays

    def with_centres(points: Points) -> Points:
        return np.concatenate([points, points[arrays.cells[locked]].mean(axis=1)])

    tips = np.repeat(len(arrays.points) + np.arange(locked.sum()), 4)
    pieces = np.column_stack([sides_of(arrays.cells[locked]), tips])
    split = MeshArrays(
        with_centres(arrays.points),
        np.concatenate([arrays.cells[~locked], pieces]),
        arrays.boundaries,
        {n: np.append(m[~locked], np.repeat(m[locked], 4)) for n, m in arrays.regions.items()},
        arrays.notes,
        seams=arrays.seams,
        halvings=arrays.halvings,
        displacement=arrays.displacement,
        undisplaced=None if arrays.undisplaced is None else with_centres(arrays.undisplaced),
    )
    outer = find_rows(arrays.facets, split.facets)
    split.facets, split.owners = split.facets[outer], split.owners[outer]
    return split


def are_convex(corners: Points) -> bool:
    """Whether some quadrilaterals all are."""
    sides = np.roll(corners, -1, axis=1) - corners
    turns = np.linalg.det(np.stack([sides, np.roll(sides, -1, axis=1)], axis=2))
    return bool((turns * np.sign(turns[:, :1]) > 1e-9 * np.abs(turns).max(axis=1)[:, None]).all())


def _refuse_flat_cells(arrays: MeshArrays) -> None:
    corners = arrays.points[arrays.cells]
    edges = corners[:, 1:] - corners[:, :1]
    flat = ~(np.abs(np.linalg.det(edges)) > 1e-12 * np.linalg.norm(edges, axis=2).prod(axis=1))
    if flat.any():
        where = describe(corners[flat][0])
        raise ValueError(f"{flat.sum()} cells have no volume, the first near {where}; remesh it")


def _refuse_folds(arrays: MeshArrays) -> None:
    """Two cells that share a facet must lie on opposite sides of it."""
    sides, opposite = sides_of(arrays.cells), arrays.cells[:, ::-1].ravel()
    corners = arrays.points[sides]
    heights = ((arrays.points[opposite] - corners[:, 0]) * area_vectors(corners)).sum(axis=1)
    _, first, which = np.unique(row_keys(sides), return_index=True, return_inverse=True)
    if (folded := np.abs(np.bincount(which, np.sign(heights))) > 1).any():
        where = describe(corners[first[folded.argmax()]])
        raise ValueError(f"inverted cells overlap their neighbours near {where}; remesh it")


def note_slits(arrays: MeshArrays) -> None:
    """Parts that were meshed one by one have a wall between them, which may not be meant."""
    links = np.column_stack(
        [np.repeat(arrays.cells[:, 0], arrays.cells.shape[1] - 1), arrays.cells[:, 1:].ravel()]
    )
    if (pieces := connected(links, len(arrays.points)).max() + 1) > 1:
        arrays.notes.append(f"it has {pieces} separate pieces; join them if they should touch")
    elif len(touching := _touching(arrays)):
        where = describe(touching[:1])
        arrays.notes.append(f"it has a slit near {where}, which counts as a boundary")


def _touching(arrays: MeshArrays) -> Points:
    """The centres of the facets that lie back to back with others, whether those match or not."""
    corners, normals = arrays.points[arrays.facets], arrays.outward_normals()
    centres = corners.mean(axis=1)
    _, near = point_tree(centres).query(centres, min(6, len(centres)))
    own, other = np.nonzero(np.einsum("ik,ijk->ij", normals, normals[near]) < -0.999)
    other = near[own, other]
    edges = corners[other, 1:] - corners[other, :1]
    across = normals[other] * np.linalg.norm(edges[:, :1], axis=2)
    frames = np.concatenate([edges, across[:, None]], axis=1).swapaxes(1, 2)
    places = np.linalg.solve(frames, (centres[own] - corners[other, 0])[..., None])[..., 0]
    along, height = places[:, :-1], places[:, -1]
    within = (along.min(axis=1) > -1e-9) & (along.sum(axis=1) < 1 + 1e-9)
    return centres[own[within & (np.abs(height) < 1e-6)]]
