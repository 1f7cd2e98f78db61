"""The smooth faces of a true surface, and which of them each facet of a coarse mesh lies on."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Protocol

import numpy as np
from mpi4py import MPI

from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import together
from thermoflow.geometry.arrays import Indices, Mask, Points
from thermoflow.geometry.true_shape import Model, Triangles, TrueSurface

NO_FACE = 0
# As shares of a facet's longest edge: how far its corners may lie from its face, and the
# difference in distance below which two faces fit it equally well.
OFF_FACE, TIE = 0.1, 1e-6
# Its centre lies off a curved face, so that only decides between faces that hold all its corners.
CENTRE_WEIGHT = 1e-3


class Faces(Protocol):
    """Faces are curves in 2D. All lengths are the mesh's."""

    @property
    def boxes(self) -> Mapping[int, Points]:
        """The lower and upper corner of a box around each face."""

    @property
    def caps(self) -> Collection[int]:
        """The faces that have no true shape, and only follow their rims."""

    def nearest(self, face: int, points: Points) -> Points:
        """The nearest places on a face, or on its continuation beyond its border."""

    def beyond_border(self, face: int, places: Points) -> Mask:
        """Which of those places are on the continuation."""

    def nearest_between(self, first: int, second: int, points: Points) -> Points | None:
        """The nearest places on the border between two faces; None if they share none."""


@contextmanager
def faces_near(
    surface: TrueSurface | None, points: Points, reach: float, comm: MPI.Comm
) -> Iterator[Faces]:
    """The faces of rank 0's surface, as far as they are within reach of this rank's points.

    Collective. Gmsh and VTK are slow to load, so they are imported where they are needed.
    """
    if comm.bcast(isinstance(surface, Triangles)):
        from thermoflow.geometry.refining.triangle_faces import TriangleFaces, share_near

        given = surface if isinstance(surface, Triangles) else None
        yield TriangleFaces(share_near(given, points, reach, comm), nudge=1e-8 * reach)
        return
    from thermoflow.geometry.meshing import mesher
    from thermoflow.geometry.refining.model_faces import ModelFaces

    model: Model = comm.bcast(surface)

    def opened() -> Faces:
        try:
            with ExitStack() as attempt:
                attempt.enter_context(mesher.session())
                faces = ModelFaces(model)
                stack.push(attempt.pop_all())
        except ValueError as error:
            raise CaseError(
                f"mesh.refine: Gmsh cannot read the shape that is kept with the mesh ({error}); "
                "make the mesh again"
            ) from None
        return faces

    with ExitStack() as stack:
        yield together(comm, opened)


def longest_edges(corners: Points) -> Points:
    """Those of some facets, given over (facet, corner, axis)."""
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)


def classify(faces: Faces, corners: Points) -> Indices:
    """For each facet, the face that its corners lie on, or `NO_FACE`."""
    sizes, centres = longest_edges(corners), corners.mean(axis=1)
    slack = OFF_FACE * sizes[:, None]
    lowest, highest = corners.min(axis=1) + slack, corners.max(axis=1) - slack
    candidates, least = [], np.full(len(corners), np.inf)
    for face, (lower, upper) in faces.boxes.items():
        rows = np.flatnonzero(((lower <= lowest) & (highest <= upper)).all(axis=1))
        if not len(rows):
            continue
        gaps = _corner_gaps(faces, face, corners[rows]) / sizes[rows]
        rows, gaps = rows[gaps < OFF_FACE], gaps[gaps < OFF_FACE]
        places = faces.nearest(face, centres[rows])
        gaps += CENTRE_WEIGHT * np.linalg.norm(places - centres[rows], axis=1) / sizes[rows]
        least[rows] = np.fmin(least[rows], gaps)
        candidates.append((face, rows, gaps, places))

    found, rivals = np.full(len(corners), NO_FACE), np.zeros(len(corners), dtype=np.int64)
    for _, rows, gaps, _ in candidates:
        rivals[rows] += gaps <= least[rows] + TIE
    for face, rows, gaps, places in candidates:
        wins = gaps <= least[rows] + TIE
        # Two faces may be parts of one plane or cylinder.
        contested = wins & (rivals[rows] > 1) & (found[rows] != NO_FACE)
        wins[contested] = ~faces.beyond_border(face, places[contested])
        found[rows[wins]] = face
    return found


def _corner_gaps(faces: Faces, face: int, corners: Points) -> Points:
    """How far each facet's farthest corner is from a face."""
    points, which = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    gaps = np.linalg.norm(faces.nearest(face, points) - points, axis=1)
    return gaps[which.reshape(corners.shape[:2])].max(axis=1)
