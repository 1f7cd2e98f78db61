"""Where facets that are spread over the ranks pass through one another."""

from itertools import chain, combinations

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Route
from thermoflow.geometry.arrays import point_tree

# An edge that only ends on a facet, as between neighbours, pierces it by less than this share.
TOUCHING = 1e-6
FACETS_AT_ONCE = 2000


def crossings(comm: MPI.Comm, some: Array, others: Array) -> Array:
    """The points at which any rank's `some` cross this rank's `others`. Collective.

    Both are segments in 2D or triangles in 3D, over (facet, corner, axis).
    """
    some, found = _near_this_rank(comm, some, others), [np.zeros((0, others.shape[2]))]
    if not len(some):
        return found[0]
    tree, reach = point_tree(some.mean(axis=1)), _radii(some).max()
    for stretch in np.array_split(others, len(others) // FACETS_AT_ONCE + 1):
        near = tree.query_ball_point(stretch.mean(axis=1), _radii(stretch) + reach)
        first = np.repeat(stretch, [*map(len, near)], axis=0)
        second = some[np.fromiter(chain.from_iterable(near), dtype=int)]
        overlap = _boxes_meet(first, second.min(axis=1), second.max(axis=1))
        first, second = first[overlap], second[overlap]
        found += [*_piercings(first, second), *_piercings(second, first)]
    return np.concatenate(found)


def _near_this_rank(comm: MPI.Comm, some: Array, others: Array) -> Array:
    """All ranks' `some` that reach into the box around this rank's `others`."""
    box = others.min(axis=(0, 1), initial=np.inf), others.max(axis=(0, 1), initial=-np.inf)
    wanted = [np.flatnonzero(_boxes_meet(some, *theirs)) for theirs in comm.allgather(box)]
    route = Route(comm, np.repeat(range(comm.size), [*map(len, wanted)]))
    return route.send(some[np.concatenate(wanted)])


def _boxes_meet(facets: Array, lower: Array, upper: Array) -> Array:
    return ((facets.max(axis=1) >= lower) & (facets.min(axis=1) <= upper)).all(axis=1)


def _radii(facets: Array) -> Array:
    return np.linalg.norm(facets - facets.mean(axis=1, keepdims=True), axis=2).max(axis=1)


def _piercings(facets: Array, partners: Array) -> list[Array]:
    """Where an edge of each facet passes through its partner."""
    found, spans = [], partners[:, 1:] - partners[:, :1]
    for start, end in combinations(facets.swapaxes(0, 1), 2):
        columns = np.concatenate([(start - end)[:, None], spans], axis=1)
        upright = np.linalg.norm(columns, axis=2).prod(axis=1)
        slanted = np.abs(np.linalg.det(columns)) > TOUCHING * upright
        offsets = (start - partners[:, 0])[slanted]
        shares = np.linalg.solve(columns[slanted].swapaxes(1, 2), offsets[..., None])[..., 0]
        along, within = shares[:, :1], shares[:, 1:]
        hits = np.abs(along[:, 0] - 0.5) < 0.5 - TOUCHING
        hits &= (within.min(axis=1) >= -TOUCHING) & (within.sum(axis=1) <= 1 + TOUCHING)
        found.append((start[slanted] + along * (end - start)[slanted])[hits])
    return found
