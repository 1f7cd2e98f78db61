"""The moves that take a refined mesh's boundary onto the true surface, and its inside along."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from thermoflow.core.parallel import on_any
from thermoflow.geometry.arrays import CELLS_AT_ONCE, Indices, Mask, Points
from thermoflow.geometry.importing.contents import rows_by_value
from thermoflow.geometry.refining.faces import NO_FACE, Faces, longest_edges
from thermoflow.geometry.refining.vertices import Vertices

# A vertex moves by no more than this share of the longest edge of the coarse facets beside it.
LONGEST_MOVE = 0.5
# A cell must keep this share of its volume. The corners of one that does not move less far.
LEAST_VOLUME = 0.1
LEAST_SHARE = 1 / 8
# A place that must meet two conditions is found by meeting each in turn, at most so often.
MOST_TURNS = 50
# The corners at each corner of Firedrake's quadrilateral.
_SQUARE_CORNERS = np.array([[0, 1, 2], [1, 3, 0], [3, 2, 1], [2, 0, 3]])


class MarkedBoundary:
    """The vertices of a fine mesh's boundary, with the faces that they belong on. Collective."""

    def __init__(self, vertices: Vertices, facets: Indices, faces: Indices, times: int) -> None:
        """This rank's own `facets` lie on those `faces`, and have been split so many `times`."""
        self._vertices, self._facets = vertices, facets
        corners, count = vertices.corners(facets), vertices.own_count
        # A vertex on a seam lies at its lower end, so the faces at the upper end are not its own.
        rows, columns = np.nonzero((corners == vertices.points[facets]).all(axis=2))
        own, beside, sizes = vertices.at_owners(
            facets[rows, columns], faces[rows], 2**times * longest_edges(corners)[rows]
        )
        self._reach = np.zeros(count)
        np.maximum.at(self._reach, own, LONGEST_MOVE * sizes)
        own, beside = np.unique([own, beside], axis=1)
        self._face_count = np.bincount(own, minlength=count)
        self._first, self._last = np.full(count, np.iinfo(np.int64).max), np.full(count, NO_FACE)
        np.minimum.at(self._first, own, beside)
        np.maximum.at(self._last, own, beside)
        self.holds: Mask = self._face_count > 0
        """Whether each of this rank's own vertices is on the boundary."""
        self.reach: float = vertices.comm.allreduce(self._reach.max(initial=0), op=MPI.MAX)
        """No vertex moves farther."""
        largest = vertices.comm.allreduce(np.abs(vertices.points).max(initial=0), op=MPI.MAX)
        self._round_off = 1e-13 * largest

    def moves(self, faces: Faces) -> tuple[Points, Mask]:
        """The moves of this rank's own vertices, and which of them find no place on the surface.

        Vertices between two faces go onto their border. Those within a face slide after them, and
        go onto it. Those inside follow. Where three faces meet, the coarse mesh has a vertex.
        """
        points = self._vertices.own_points
        moves, lost = np.zeros_like(points), self._first == NO_FACE
        between = np.flatnonzero((self._face_count == 2) & ~lost)
        pairs = np.column_stack([self._first, self._last])[between]
        for pair in np.unique(pairs, axis=0):
            chosen = between[(pairs == pair).all(axis=1)]
            onto_border = partial(_between, faces, *pair.tolist())
            moves[chosen], lost[chosen] = self._onto(onto_border, chosen, moves[chosen])

        sliding = (self._face_count == 1) & ~lost
        moves = self._vertices.extended(moves, sliding, self._facets)
        within = np.flatnonzero(sliding)
        for face, rows in rows_by_value(self._first[within]).items():
            if face not in faces.caps:
                chosen, onto_face = within[rows], partial(faces.nearest, face)
                moves[chosen], lost[chosen] = self._onto(onto_face, chosen, moves[chosen])

        moves = self._vertices.extended(moves, ~self.holds, self._vertices.cells)
        moves[self._on_seams(points)] = 0
        return moves, lost

    def _onto(
        self, nearest: Callable[[Points], Points], chosen: Indices, slides: Points
    ) -> tuple[Points, Mask]:
        """The moves of some vertices to their nearest places, and which are too far to be meant."""
        points = self._vertices.own_points[chosen]
        on_seams, places = self._on_seams(points), nearest(points + slides)
        for _ in range(MOST_TURNS):
            astray = (on_seams & (np.abs(places - points) > self._round_off)).any(axis=1)
            if not astray.any():
                break
            places[astray] = nearest(np.where(on_seams, points, places)[astray])
        moves = places - points
        lost = ~(np.linalg.norm(moves, axis=1) <= self._reach[chosen])
        # A flat face stays exactly where it is.
        moves[lost[:, None] | (np.abs(moves) <= self._round_off)] = 0
        return moves, lost

    def _on_seams(self, points: Points) -> Mask:
        """Over (point, axis): whether it lies on the seam across that axis."""
        on_seams = np.zeros(points.shape, dtype=bool)
        for axis, lower, upper in self._vertices.seams:
            on_seams[:, axis] = points[:, axis] < lower + 1e-10 * (upper - lower)
        return on_seams


def _between(faces: Faces, first: int, second: int, points: Points) -> Points:
    """The nearest places that lie on two faces, even if the shape does not join those."""
    if (places := faces.nearest_between(first, second, points)) is not None:
        return places
    places = points.copy()
    for face in (first, second) * (MOST_TURNS // 2):
        if face not in faces.caps:
            found = np.isfinite(places).all(axis=1)
            places[found] = faces.nearest(face, places[found])
    return places


def volume_ratios(vertices: Vertices, cells: Indices, moves: Points) -> Points:
    """The volumes of some cells after moves, over those before; of quadrilaterals, at each corner.

    The moves are those of the halo too. The result is over (cell, corner), or (cell, 1).
    """
    is_simplex = cells.shape[1] == moves.shape[1] + 1
    pieces = np.arange(cells.shape[1])[None] if is_simplex else _SQUARE_CORNERS
    ratios = np.empty((len(cells), len(pieces)))
    for first in range(0, len(cells), CELLS_AT_ONCE):
        some = cells[first : first + CELLS_AT_ONCE]
        corners = vertices.corners(some)
        before, after = (
            np.linalg.det(points[:, pieces[:, 1:]] - points[:, pieces[:, :1]])
            for points in (corners, corners + moves[some])
        )
        ratios[first : first + CELLS_AT_ONCE] = after / before
    return ratios


def bearable_shares(vertices: Vertices, moves: Points) -> Points:
    """The share of its move that each own vertex can make without crushing a cell. Collective.

    The corners of a crushed cell all take the least share among them, or if they agree, half.
    """
    moves = vertices.with_halo(moves)
    shares, suspects = np.ones(len(moves)), vertices.cells
    while True:
        ratios = volume_ratios(vertices, suspects, shares[:, None] * moves)
        crushed = suspects[ratios.min(axis=1) < LEAST_VOLUME]
        own = shares[: vertices.own_count].copy()
        if not on_any(vertices.comm, len(crushed)):
            return own
        least, most = shares[crushed].min(axis=1), shares[crushed].max(axis=1)
        lowered = np.where(least < most, least, least / 2)
        lowered[lowered < LEAST_SHARE] = 0
        np.minimum.at(own, *vertices.at_owners(crushed.ravel(), lowered.repeat(crushed.shape[1])))
        former, shares = shares, vertices.with_halo(own)
        suspects = vertices.cells[(shares < former)[vertices.cells].any(axis=1)]
