"""Which rank holds the part of a shared shape that is nearest to a point."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Numbers, Route


def nearest_ranks(
    comm: MPI.Comm, held: Array, points: Array, distance: Callable[[Array], Array]
) -> Numbers:
    """For each of this rank's points, the rank whose part is nearest to it. Collective.

    This rank's part lies within the box around the points `held`, and `distance` tells how far some
    points are from it. Each point first asks the rank with the nearest box, and then any whose box
    is nearer than that answer.
    """
    ranks = np.zeros(len(points), dtype=np.int64)
    if comm.size == 1:
        return ranks
    boxes = comm.allgather((held.min(axis=0, initial=np.inf), held.max(axis=0, initial=-np.inf)))

    def gaps(rank: int) -> Array:
        lower, upper = boxes[rank]
        return np.linalg.norm(np.maximum(lower - points, points - upper).clip(min=0), axis=1)

    def ask(which: Numbers, whom: Numbers) -> Array:
        route = Route(comm, whom)
        asked = route.send(points[which])
        return route.answer(distance(asked) if len(asked) else np.zeros(0))

    least = np.full(len(points), np.inf)
    for rank in range(comm.size):
        nearer = (gap := gaps(rank)) < least
        ranks[nearer], least[nearer] = rank, gap[nearer]
    everyone = np.arange(len(points))
    found = ask(everyone, ranks)

    rivals = [np.flatnonzero((gaps(rank) < found) & (ranks != rank)) for rank in range(comm.size)]
    which, whom = np.concatenate(rivals), np.repeat(range(comm.size), [*map(len, rivals)])
    found = np.append(found, ask(which, whom))
    which, whom = np.append(everyone, which), np.append(ranks, whom)
    order = np.lexsort((found, which))
    return whom[order[np.searchsorted(which[order], everyone)]]
