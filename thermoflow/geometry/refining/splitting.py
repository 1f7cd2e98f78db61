"""A coarse mesh spread over the ranks, each of which then splits its own cells."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from thermoflow.geometry.arrays import Indices, Points, Seam, unwrapped
from thermoflow.geometry.plex import FACE_SETS_LABEL

# With fewer cells for each rank than this, the shares are uneven, and are dealt again once split.
FEW_CELLS = 200
# PETSc joins the middles of a tetrahedron's edges 01 and 23. These are the pairs of opposite edges,
# and the turns of the tetrahedron that put each pair in that place.
_OPPOSITE_EDGES = np.array([[[0, 1], [2, 3]], [[0, 2], [1, 3]], [[0, 3], [1, 2]]])
_TURNS = (0, 2, 1)
# An edge that is so much shorter than all others of its tetrahedron crosses a thin layer.
THIN = 0.4


def distribute(plex: PETSc.DMPlex) -> None:
    """Partition it, with no cell on two ranks."""
    if plex.comm.size > 1:
        name = plex.getName()
        plex.distributeSetDefault(False)
        plex.reorderSetDefault(PETSc.DMPlex.ReorderDefaultFlag.FALSE)
        plex.setFromOptions()
        plex.distribute(overlap=0)
        plex.setName(name)


def split(plex: PETSc.DMPlex, times: int, seams: Sequence[Seam], comm: MPI.Comm) -> PETSc.DMPlex:
    """A distributed mesh with every edge halved so many times. It uses up the one that is given.

    Each piece keeps the labels of its whole. The pieces are the same on any number of ranks, and
    follow one another, so that cells which made compact clusters still do.
    """
    for _ in range(times):
        cell_count = comm.allreduce(plex.getHeightStratum(0)[1])
        if plex.getDimension() == 3:
            _choose_inner_edges(plex, seams)
        finer = _refined_across_seams(plex, seams) if seams else _refined(plex)
        plex.destroy()
        plex = finer
        if cell_count < FEW_CELLS * comm.size:
            distribute(plex)
    return plex


def boundary_facets(plex: PETSc.DMPlex) -> Indices:
    """The numbers of this rank's facets on the boundary."""
    return np.concatenate([np.zeros(0, np.int64), *facets_by_label(plex, FACE_SETS_LABEL).values()])


def facets_by_label(plex: PETSc.DMPlex, label: str) -> dict[int, Indices]:
    """This rank's facets with each value of a label, which their edges and corners may have too."""
    first, end = plex.getHeightStratum(1)
    found = {}
    for value in plex.getLabelIdIS(label).indices.tolist():
        if plex.getStratumSize(label, value):
            members = plex.getStratumIS(label, value).indices.astype(np.int64)
            found[value] = members[(first <= members) & (members < end)]
    return found


def vertices_of(plex: PETSc.DMPlex, simplices: Indices, corners: int) -> Indices:
    """The vertices of some cells or facets, counted from the mesh's first vertex."""
    vertices = np.empty((len(simplices), corners), dtype=np.int64)
    for row, simplex in enumerate(simplices.tolist()):
        vertices[row] = plex.getTransitiveClosure(simplex)[0][-corners:]
    return vertices - plex.getDepthStratum(0)[0]


def positions(plex: PETSc.DMPlex) -> Points:
    """Those of this rank's vertices."""
    return plex.getCoordinatesLocal().array_r.reshape(-1, plex.getDimension()).copy()


def _place(plex: PETSc.DMPlex, points: Points) -> None:
    coordinates = plex.getCoordinatesLocal()
    coordinates.array[:] = points.ravel()
    plex.setCoordinatesLocal(coordinates)


def _refined(plex: PETSc.DMPlex) -> PETSc.DMPlex:
    plex.setRefinementUniform(True)
    finer = plex.refine()
    finer.setName(plex.getName())
    return finer


def _refined_across_seams(plex: PETSc.DMPlex, seams: Sequence[Seam]) -> PETSc.DMPlex:
    """A new vertex is the mean of some old ones, of which those on a seam may count at either end.

    So it is found both ways. The old ones off the seam tell which end is meant.
    """
    finer, coarse = _refined(plex), positions(plex)
    for axis, lower, upper in seams:
        coarse[coarse[:, axis] < lower + 1e-10 * (upper - lower), axis] = upper
    _place(plex, coarse)
    twin = _refined(plex)
    points, raised = positions(finer), positions(twin)
    twin.destroy()
    for axis, lower, upper in seams:
        along = (points[:, axis] - lower) / (upper - lower)
        share_on_seam = (raised[:, axis] - points[:, axis]) / (upper - lower)
        is_upper = along > 0.5 * (1 - share_on_seam) + 1e-10
        points[is_upper, axis] = raised[is_upper, axis]
    _place(finer, points)
    return finer


def _choose_inner_edges(plex: PETSc.DMPlex, seams: Sequence[Seam]) -> None:
    """Turn each tetrahedron so that the new edge within it is the shortest of the three possible.

    That keeps the cells' quality from level to level. In a thin layer the new edge must not start
    from the edge across the layer, since its pieces would turn inside out as the wall bends.
    """
    cells = np.arange(*plex.getHeightStratum(0))
    corners = unwrapped(positions(plex)[vertices_of(plex, cells, 4)], seams)
    lengths, edges = np.empty((len(cells), 3)), np.empty((len(cells), 3, 2))
    for pair, ends in enumerate(_OPPOSITE_EDGES):
        a, b, c, d = (corners[:, corner] for corner in ends.ravel())
        lengths[:, pair] = np.linalg.norm(a + b - c - d, axis=1)
        edges[:, pair] = np.linalg.norm([a - b, c - d], axis=2).T
    second_shortest = np.sort(edges.reshape(-1, 6), axis=1)[:, 1:2]
    lengths[edges.min(axis=2) < THIN * (1 - 1e-9) * second_shortest] = np.inf
    # Round-off must not break ties.
    best = (lengths * [1, 1 + 1e-9, 1 + 2e-9]).argmin(axis=1)
    for cell in np.flatnonzero(best).tolist():
        plex.orientPoint(cell, _TURNS[best[cell]])
