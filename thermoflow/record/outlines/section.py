"""A mesh's cells in the plane of a picture, and the lines that are drawn from them."""

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.geometry.domain import Domain

# The ends of lines are rounded to so many steps across the picture. An outline then has about as
# many segments as it is long in those steps, however fine the mesh is.
STEPS = 4096
MOST_DRAWN_CELLS = 15_000
# Places along an axis: from one picture's width before the picture to one after it.
_PLACES = 3 * STEPS + 1
_AROUND_A_SQUARE = [0, 2, 3, 1]
# The edges of a tetrahedron that a plane cuts, in order around the cut, if one, two or three of its
# corners lie below the plane. Corners are numbered from the lowest. A triangle repeats an edge.
_CUT_EDGES = np.array(
    [
        [[0, 1], [0, 2], [0, 3], [0, 3]],
        [[0, 2], [0, 3], [1, 3], [1, 2]],
        [[0, 3], [1, 3], [2, 3], [2, 3]],
    ]
)
_Keys = NDArray[np.int64]


class MeshSection:
    """This rank's cells as polygons: those of a 2D mesh, or their cuts with a plane in 3D.

    Every method is collective, and gives all ranks the same segments, over (segment, end, axis).
    """

    def __init__(self, domain: Domain, normal: int, position: float) -> None:
        self._comm = domain.comm
        self._frame = domain.bounds[:, [axis for axis in range(3) if axis != normal]]
        # A plane that runs along faces is moved off them, into the mesh.
        lower, upper = domain.bounds[:, min(normal, domain.dimension - 1)]
        position += 1e-7 * (upper - lower) * (1 if position < (lower + upper) / 2 else -1)
        polygons, cells = [], []
        for stretch, corners in domain.corners_in_turn():
            chosen = np.arange(len(corners))
            if domain.dimension == 3:
                chosen, corners = _cut(corners, normal, position)
            elif domain.quadrilateral:
                corners = corners[:, _AROUND_A_SQUARE]
            polygons.append(_anticlockwise(corners))
            cells.append(stretch.start + chosen)
        self._polygons, self._cells = np.concatenate(polygons), np.concatenate(cells)

    def outline(self, inside: NDArray[np.bool_] | None = None) -> Array:
        """That of all cells, or of those of this rank's cells that are `inside`.

        The cells lie to the left of each segment. An edge between two of them is run through
        once each way, and so cancels: first on each rank, and then between the ranks.
        """
        polygons = self._polygons if inside is None else self._polygons[inside[self._cells]]
        own = _net(*_edges(polygons, self._frame))
        keys, turns = _net(*map(np.concatenate, zip(*self._comm.allgather(own), strict=True)))
        segments = _segments(keys, self._frame)
        segments[turns < 0] = segments[turns < 0, ::-1]
        return np.repeat(segments, np.abs(turns), axis=0)

    def edges(self, around: Array) -> Array:
        """Those of all cells; or, if these are too many to tell apart, those `around` a point."""
        centres = self._polygons.mean(axis=1)
        window = self._frame
        reach = np.ptp(window, axis=0).max()
        while True:
            near = ((window[0] <= centres) & (centres <= window[1])).all(axis=1)
            if self._comm.allreduce(int(near.sum())) <= MOST_DRAWN_CELLS:
                break
            reach *= 0.8
            window = np.clip([around - reach, around + reach], *self._frame)
        own = np.unique(_edges(self._polygons[near], window)[0])
        return _segments(np.unique(np.concatenate(self._comm.allgather(own))), window)


def _cut(corners: Array, normal: int, position: float) -> tuple[NDArray[np.intp], Array]:
    """The tetrahedra that a plane cuts, and the four corners of each cut within that plane."""
    below = (corners[..., normal] < position).sum(axis=1)
    chosen = np.flatnonzero((below > 0) & (below < 4))
    rising = corners[chosen, :, normal].argsort(axis=1)
    corners = np.take_along_axis(corners[chosen], rising[..., None], axis=1)
    ends = corners[np.arange(len(chosen))[:, None, None], _CUT_EDGES[below[chosen] - 1]]
    low, high = ends[:, :, 0], ends[:, :, 1]
    share = (position - low[..., normal]) / (high - low)[..., normal]
    return chosen, np.delete(low + share[..., None] * (high - low), normal, axis=2)


def _anticlockwise(polygons: Array) -> Array:
    x, y = np.moveaxis(polygons - polygons[:, :1], 2, 0)
    areas = (x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1]).sum(axis=1)
    return np.where((areas < 0)[:, None, None], polygons[:, ::-1], polygons)


def _edges(polygons: Array, frame: Array) -> tuple[_Keys, _Keys]:
    """A number for each edge, which is the same either way along it, and 1 or -1 for the way."""
    steps = STEPS * (polygons - frame[0]) / np.ptp(frame, axis=0)
    places = (steps.round().clip(-STEPS, 2 * STEPS) + STEPS).astype(np.int64)
    starts = places @ [_PLACES, 1]
    ends = np.roll(starts, -1, axis=1)
    keys = np.minimum(starts, ends) * _PLACES**2 + np.maximum(starts, ends)
    return keys[starts != ends], np.sign(ends - starts)[starts != ends]


def _net(keys: _Keys, turns: _Keys) -> tuple[_Keys, _Keys]:
    """The edges that do not cancel, and how many more times each is run through one way."""
    keys, numbers = np.unique(keys, return_inverse=True)
    turns = np.bincount(numbers, turns, len(keys)).astype(np.int64)
    return keys[turns != 0], turns[turns != 0]


def _segments(keys: _Keys, frame: Array) -> Array:
    places = np.stack(np.unravel_index(keys, (_PLACES,) * 4), axis=1).reshape(-1, 2, 2)
    return frame[0] + (places / STEPS - 1) * np.ptp(frame, axis=0)
