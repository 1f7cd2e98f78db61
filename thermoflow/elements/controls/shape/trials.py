"""The checks that a shape must pass before anything is solved on it."""

import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.elements.controls.shape.vertices import FLAT, FreeVertices
from thermoflow.geometry.arrays import CELLS_AT_ONCE, Indices, describe
from thermoflow.geometry.crossings import crossings

# A cell that keeps less of its volume counts as crushed.
LEAST_VOLUME = 0.1


class RejectedShapeError(SolveError):
    """A shape is unfit to be solved on."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"before any solve, as {reason}")


def require_sound(vertices: FreeVertices, displacement: fd.Function, box: Array | None) -> None:
    """Raise RejectedShapeError on all ranks if a displacement of the whole mesh is unsound."""
    domain = vertices.domain
    rest = domain.points
    moved = rest + vertices.at_points(displacement)

    def reject(places: Array, fault: str) -> None:
        if firsts := [own for own in domain.comm.allgather(sorted(places.tolist())[:1]) if own]:
            place = describe(np.array(min(firsts)), domain.bounds)
            raise RejectedShapeError(f"the shape {fault} at {place}")

    reject(_crushed(rest, moved, domain.simplices(None)), "crushes the mesh")
    free = moved[domain.simplices(vertices.on)]
    points, slack = free.reshape(-1, domain.dimension), 1e-9 * vertices.extent
    for mirror in vertices.mirrors:
        beyond = points @ mirror.normal > mirror.offset + FLAT * vertices.extent
        reject(points[beyond], "crosses a symmetry plane or the axis")
    if domain.radius is not None:
        reject(points[points[:, 1] < -slack], "crosses the axis")
    if box is not None:
        outside = (points < box[0] - slack) | (points > box[1] + slack)
        reject(points[outside.any(axis=1)], "leaves shape.box")
    walls = moved[domain.simplices(list(domain.places.boundaries))]
    reject(crossings(domain.comm, free, walls), "makes two walls cross")


def _crushed(rest: Array, moved: Array, cells: Indices) -> Array:
    """The centres at rest of the cells that keep too little of their volume."""
    found = []
    for stretch in np.array_split(cells, len(cells) // CELLS_AT_ONCE + 1):
        before, after = (
            np.linalg.det(points[stretch[:, 1:]] - points[stretch[:, :1]])
            for points in (rest, moved)
        )
        found.append(rest[stretch[~(after / before >= LEAST_VOLUME)]].mean(axis=1))
    return np.concatenate(found)
