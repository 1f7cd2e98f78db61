"""The faces of a surface that was given as triangles."""

import numpy as np
from mpi4py import MPI

from thermoflow.geometry.arrays import Indices, Mask, Points, point_tree
from thermoflow.geometry.importing.contents import rows_by_value
from thermoflow.geometry.meshing.nearest import NearestPlaces
from thermoflow.geometry.true_shape import Triangles

SENT_AT_ONCE = 50_000


def share_near(whole: Triangles | None, points: Points, reach: float, comm: MPI.Comm) -> Triangles:
    """Of rank 0's triangles, those within reach of this rank's points. Collective."""
    tree = point_tree(points)

    def near(simplices: Points | None, labels: Indices | None) -> tuple[Points, Indices]:
        kept_simplices, kept_labels = [], []
        for first in range(
            0, comm.bcast(None if labels is None else len(labels) or 1), SENT_AT_ONCE
        ):
            piece = slice(first, first + SENT_AT_ONCE)
            sent = (
                None if simplices is None or labels is None else (simplices[piece], labels[piece])
            )
            corners, numbers = comm.bcast(sent)
            centres = corners.mean(axis=1)
            radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
            is_near = tree.query(centres)[0] <= radii + reach
            kept_simplices.append(corners[is_near])
            kept_labels.append(numbers[is_near])
        return np.concatenate(kept_simplices), np.concatenate(kept_labels)

    corners, faces = near(whole.corners, whole.faces) if whole else near(None, None)
    borders, neighbours = near(whole.borders, whole.neighbours) if whole else near(None, None)
    return Triangles(corners, faces, borders, neighbours, comm.bcast(whole and whole.caps))


class TriangleFaces:
    """The `Faces` of some triangles. A `nudge` is a length that is far below any cell's."""

    def __init__(self, surface: Triangles, nudge: float) -> None:
        self._surface, self._nudge = surface, nudge * np.sqrt([2, 3, 5])
        rows = rows_by_value(surface.faces)
        self._corners = {face: surface.corners[members] for face, members in rows.items()}
        self.caps = surface.caps.tolist()
        self.boxes = {
            face: np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
            for face, corners in self._corners.items()
        }

    def nearest(self, face: int, points: Points) -> Points:
        if face not in self._corners:
            return np.full_like(points, np.nan)
        return self._closest(self._corners[face], points)

    def beyond_border(self, face: int, places: Points) -> Mask:
        return np.zeros(len(places), dtype=bool)

    def nearest_between(self, first: int, second: int, points: Points) -> Points | None:
        between = (self._surface.neighbours == sorted([first, second])).all(axis=1)
        return self._closest(self._surface.borders[between], points) if between.any() else None

    def _closest(self, simplices: Points, points: Points) -> Points:
        """Of two places that are equally near, the nudge picks the same on any number of ranks."""
        if not len(points):
            return points
        vertices = simplices.reshape(-1, 3)
        numbers = np.arange(len(vertices)).reshape(simplices.shape[:2])
        nearest = NearestPlaces.on_simplices(vertices, numbers)
        nudged = nearest(points + self._nudge) @ vertices
        return nearest(nudged - self._nudge) @ vertices
