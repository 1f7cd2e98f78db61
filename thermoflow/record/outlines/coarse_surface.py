"""The walls of a 3D mesh with few enough triangles for a browser to turn them."""

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import Indices

MOST_TRIANGLES = 60_000
# Boxes across the surface. So many merge only those vertices that are the same.
_MOST_BOXES = 2**20
# This keeps the sides of the boxes off the planes in which a regular mesh has its vertices.
_OFFSET = 2**-0.5


class CoarseSurface:
    """Some facets, whose vertices are merged wherever they share a box of a regular lattice.

    This is the vertex clustering of Rossignac and Borrel (1993). Each rank merges its own facets
    before any are gathered, and all end with the same `triangles`. Every method is collective.
    """

    def __init__(self, comm: MPI.Comm, points: Array, facets: Indices) -> None:
        """`facets` are this rank's own, as rows of `points`."""
        self._comm, self._facets = comm, facets
        corners = points[facets]
        lower = np.min(comm.allgather(corners.min(axis=(0, 1), initial=np.inf)), axis=0)
        upper = np.max(comm.allgather(corners.max(axis=(0, 1), initial=-np.inf)), axis=0)
        places = (corners - lower) / (upper - lower).max()
        boxes = (places * _boxes_across(comm, places) + _OFFSET).astype(np.int64)
        keys = boxes @ (_MOST_BOXES + 1) ** np.arange(3)
        known = np.unique(np.concatenate(comm.allgather(np.unique(keys))))
        self._clusters, self._count = np.searchsorted(known, keys), len(known)
        ordered = np.sort(self._clusters, axis=1)
        own = np.unique(ordered[(np.diff(ordered, axis=1) > 0).all(axis=1)], axis=0)
        self.triangles = np.unique(np.concatenate(comm.allgather(own)), axis=0)

    def means(self, values: Array) -> Array:
        """From values over (point, component), their means over (merged vertex, component)."""
        rows = values[self._facets.ravel()]
        sums = np.zeros((self._count, rows.shape[1] + 1))
        np.add.at(sums, self._clusters.ravel(), np.insert(rows, 0, 1, axis=1))
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums[:, 1:] / sums[:, :1]


def _boxes_across(comm: MPI.Comm, corners: Array) -> int:
    """How many boxes the side of the unit cube gets, which holds the facets."""
    if comm.allreduce(len(corners)) <= MOST_TRIANGLES:
        return _MOST_BOXES
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    # A surface passes through as many boxes as its shadows along the three axes cover, and each
    # box leaves two triangles.
    shadows = comm.allreduce(np.abs(normals).sum() / 2)
    return min(int(np.sqrt(MOST_TRIANGLES / (2 * shadows))), _MOST_BOXES)
