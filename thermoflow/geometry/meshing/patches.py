"""Named parts of a surface, carried over to the triangles that it is remeshed with."""

from collections.abc import Mapping

import numpy as np

from thermoflow.geometry.arrays import (
    Indices,
    Mask,
    MeshArrays,
    Points,
    area_vectors,
    merge_coincident,
    number_patches,
    row_keys,
    sides_of,
)
from thermoflow.geometry.meshing.nearest import NearestPlaces
from thermoflow.geometry.meshing.surface import SAME_POINT

# A patch's area may change by this share before it gets a note.
LOST_AREA = 0.1
# A triangle keeps at least this share of its area as its corners move onto a border.
LEAST_AREA = 0.3


class Patches:
    """Masks of a surface's triangles, as its file has them."""

    def __init__(self, points: Points, triangles: Indices, masks: Mapping[str, Mask]) -> None:
        same = merge_coincident(points, SAME_POINT * np.ptp(points, axis=0).max())
        self._points, self._triangles, self._masks = points, same[triangles], masks
        self._labels = number_patches(masks, first=0)[0]
        self._nearest = NearestPlaces.on_simplices(points, self._triangles)

    def onto_borders(self, points: Points, triangles: Indices) -> Points:
        """The points of a new surface, of which those between two patches lie on their border."""
        borders = _borders(self._triangles, self._labels)
        labels = self._labels[self._nearest.cells(points[triangles].mean(axis=1))]
        if not len(borders) or not len(movers := np.unique(_borders(triangles, labels))):
            return points
        moved, before = points.copy(), area_vectors(points[triangles])
        moved[movers] = (
            NearestPlaces.on_simplices(self._points, borders)(points[movers]) @ self._points
        )
        while True:
            kept = (area_vectors(moved[triangles]) * before).sum(axis=1) / (before**2).sum(axis=1)
            if not len(crushed := triangles[kept < LEAST_AREA]):
                return moved
            farthest = np.linalg.norm(moved - points, axis=1)[crushed].argmax(axis=1)
            back = crushed[np.arange(len(crushed)), farthest]
            moved[back] = points[back]

    def boundaries(self, arrays: MeshArrays, wall: Mask) -> tuple[dict[str, Mask], list[str]]:
        """The patches among the facets of a wall, and notes on any that the cells miss."""
        corners = arrays.points[arrays.facets]
        sources = self._nearest.cells(corners[wall].mean(axis=1))
        areas = np.linalg.norm(area_vectors(corners), axis=1)
        given = np.linalg.norm(area_vectors(self._points[self._triangles]), axis=1)
        found, notes = {}, []
        for name, mask in self._masks.items():
            found[name] = wall.copy()
            found[name][wall] = mask[sources]
            if abs((share := areas[found[name]].sum() / given[mask].sum()) - 1) > LOST_AREA:
                notes.append(
                    f"'{name}' has {share:.0%} of its area in the file; lower mesh.spacing"
                )
        return {name: mask for name, mask in found.items() if mask.any()}, notes


def _borders(triangles: Indices, labels: Indices) -> Indices:
    """The edges between triangles whose labels differ."""
    edges = sides_of(triangles)
    keys = row_keys(edges)
    order = np.argsort(keys)
    differ = (np.diff(keys[order]) == 0) & (np.diff(labels[order // 3]) != 0)
    return edges[order[1:][differ]]
