"""Prisms, pyramids, hexahedra and polyhedra, cut into tetrahedra that conform.

All vertices are put in one order. Each face is cut into a fan from its first vertex, so the two
cells that share it cut it alike. Each cell is then filled with cones over those triangles, from its
own first vertex. That is a pulling triangulation: see De Loera, Rambau and Santos (2010), 4.3.
"""

import numpy as np

from thermoflow.geometry.arrays import Indices, Mask, Points, area_vectors, describe
from thermoflow.geometry.importing.contents import CellKind

# The order is that along a direction which no grid follows. So it does not depend on how a file
# numbers its vertices, and the two sides of a periodic mesh are cut alike.
DIRECTION = np.array([1, 2**0.5, np.pi])
# A cone with less than this share of its due volume is a sliver. The cell's centre does better.
SLIVER = 0.05


def vertex_ranks(points: Points) -> Indices:
    """Each vertex's place in the order."""
    return np.argsort(np.argsort(points @ DIRECTION[: points.shape[1]], kind="stable"))


def fans(polygons: Indices, ranks: Indices) -> Indices:
    """Triangles over (polygon, triangle, corner), from each polygon's first vertex in the order."""
    count = polygons.shape[1]
    turns = ranks[polygons].argmin(axis=1)[:, None] + np.arange(count)
    turned = np.take_along_axis(polygons, turns % count, axis=1)
    return turned[:, [[0, k, k + 1] for k in range(1, count - 1)]]


def is_whole(simplices: Indices) -> Mask:
    """Whether their corners all differ. Programs store a wedge as a brick with repeated ones."""
    return np.asarray(np.diff(np.sort(simplices, axis=1), axis=1).all(axis=1))


def cut_solids(
    points: Points, kind: CellKind, cells: Indices, ranks: Indices
) -> tuple[Points, Indices, Indices]:
    """The points with any new ones, the tetrahedra, and the cell that each is a part of."""
    pieces = [fans(cells[:, face], ranks) for face in kind.faces]
    triangles = np.concatenate(pieces, axis=1)
    own_faces = np.repeat(np.arange(len(pieces)), [piece.shape[1] for piece in pieces])
    faces = np.arange(len(cells))[:, None] * len(pieces) + own_faces
    owners = np.repeat(np.arange(len(cells)), len(own_faces))
    return fill_with_cones(points, triangles.reshape(-1, 3), faces.ravel(), owners, ranks)


def fill_with_cones(
    points: Points, triangles: Indices, faces: Indices, owners: Indices, ranks: Indices
) -> tuple[Points, Indices, Indices]:
    """As `cut_solids`, for cells given by the triangles around them.

    Each triangle has the number of its cell in `owners`, and that of its cell's face in `faces`.
    """
    whole = is_whole(triangles)
    triangles, faces, owners = triangles[whole], faces[whole], owners[whole]
    counts = np.bincount(owners).clip(min=1)
    middles = sum(points[corner] for corner in triangles.T) / 3
    centres = np.column_stack([np.bincount(owners, axis) / counts for axis in middles.T])
    normals = area_vectors(points[triangles])

    def volumes(tips: Points) -> Points:
        return np.einsum("ij,ij->i", middles - tips[owners], normals) / 3

    normals *= np.sign(np.bincount(faces, volumes(centres)))[faces, None]
    central = volumes(centres)
    due = (np.bincount(owners, central) / counts)[owners]
    lowest = np.full(len(counts), len(ranks) - 1)
    np.minimum.at(lowest, owners, ranks[triangles].min(axis=1))
    tips = np.argsort(ranks)[lowest]
    facing = (triangles != tips[owners, None]).all(axis=1)
    pulled = volumes(points[tips])

    def anywhere(faulty: Mask) -> Mask:
        return np.bincount(owners, faulty) > 0

    centred = anywhere(facing & (pulled < SLIVER * due)) & ~anywhere(central <= 1e-9 * due)
    if (warped := ~centred & anywhere(facing & (pulled <= 1e-9 * due))).any():
        raise ValueError(
            f"{warped.sum()} cells are too flat or too warped to be cut into tetrahedra, the first "
            f"near {describe(centres[warped][:1])}; remesh it there, or with tetrahedra"
        )
    tips[centred] = len(points) + np.arange(centred.sum())
    kept = facing | centred[owners]
    tetrahedra = np.column_stack([triangles[kept], tips[owners[kept]]])
    return np.concatenate([points, centres[centred]]), tetrahedra, owners[kept]


def cutting_note(counts: dict[str, int], tetrahedra: int) -> str:
    """What to tell of the cells that were cut, which are counted by their kinds' plurals."""
    cells = " and ".join(f"{count:,} {plural}" for plural, count in counts.items())
    return f"its {cells} are cut into {tetrahedra:,} tetrahedra"
