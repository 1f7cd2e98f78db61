"""Finite element functions at given points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Route, Stretches
from thermoflow.core.spaces import scalar_element
from thermoflow.geometry.domain import Domain, Site
from thermoflow.internals.backend import backend

# As a share of a cell's size: a point so near to the cell counts as in it.
TOLERANCE = 1e-6


class _PointsInCells:
    """The points that this rank has claimed, by their cells and their coordinates in those."""

    def __init__(self, cells: NDArray[np.integer], reference: Array) -> None:
        self._cells, self._reference = cells, reference

    @property
    def cells(self) -> NDArray[np.integer]:
        """Each point's cell, by its number on this rank."""
        return self._cells

    def matrix(self, space: fd.FunctionSpace) -> sparse.csr_array:
        """From values at this rank's nodes, those of its halo included, to values at its points."""
        nodes, basis = self.stencils(space)
        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        shape = (len(nodes), space.node_count)
        return sparse.csr_array((basis.ravel(), nodes.ravel(), starts), shape=shape)

    def stencils(self, space: fd.FunctionSpace) -> tuple[NDArray[np.integer], Array]:
        """For each point, the nodes of its cell and their basis functions' values there."""
        nodes = space.cell_node_map().values_with_halo[self._cells]
        if not len(nodes):
            return nodes, np.zeros(nodes.shape)
        return nodes, _basis_values(scalar_element(space), self._reference)


def _basis_values(element: Any, reference: Array) -> Array:
    """Over (point, basis function).

    FIAT multiplies a quadrilateral's two factors one point at a time, so that is done here.
    """
    product = getattr(element, "element", element)
    if hasattr(product, "A") and reference.shape[1] == 2:
        first = _basis_values(product.A, reference[:, :1])
        second = _basis_values(product.B, reference[:, 1:])
        return (first[:, :, None] * second[:, None]).reshape(len(reference), -1)
    (basis,) = element.tabulate(0, reference).values()
    return basis.T


class Points(_PointsInCells):
    """A few points that every rank knows.

    Each point in the mesh belongs to one rank. `own` holds the numbers of this rank's.
    """

    def __init__(self, domain: Domain, points: Array) -> None:
        comm = domain.comm
        cells, reference, _ = _locate(domain, points)
        # A cell in the halo will do. Preferring a rank's own ones shares the points out evenly.
        claims = np.where(cells < 0, 2, cells >= domain.own_cell_count) * comm.size + comm.rank
        best = claims.copy()
        comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MIN)
        self.own = np.flatnonzero((claims == best) & (cells >= 0))
        super().__init__(cells[self.own], reference[self.own])


class ScatteredPoints(_PointsInCells):
    """Any number of points, of which each rank asks for some and no rank knows all.

    They are numbered in the order of the ranks that ask. Each point in the mesh is claimed by one
    rank that has its cell. `own` holds the rising numbers of this rank's claims, and `found` tells
    which of the points that it asked for lie in the mesh. Making one is collective.
    """

    def __init__(self, domain: Domain, points: Array) -> None:
        comm = domain.comm
        offered, ranks = _offers(domain, points)
        offers = Route(comm, ranks)
        cells, reference, distances = _locate_alike(domain, offers.send(points[offered]))
        # A cell in the halo will do, but its owner comes first.
        bids = offers.answer(distances + 1e-6 * TOLERANCE * (cells >= domain.own_cell_count))
        accepted = _lowest_bids(offered, bids, len(points))
        claimed = offers.send(accepted)
        super().__init__(cells[claimed], reference[claimed])

        self._placed, self._route = offered[accepted], Route(comm, ranks[accepted])
        self.own = self.from_askers(
            Stretches(comm, len(points)).stretch.start + np.arange(len(points))
        )
        self.found = np.zeros(len(points), dtype=bool)
        self.found[self._placed] = True

    def from_askers(self, rows: NDArray) -> NDArray:
        """Given a row for each point that this rank asked for, one for each claim. Collective."""
        return self._route.send(rows[self._placed])

    def to_askers(self, rows: NDArray, outside: float) -> NDArray:
        """The way back. Points that are not in the mesh get the value `outside`. Collective."""
        answers = np.full((len(self.found), *rows.shape[1:]), outside, dtype=rows.dtype)
        answers[self._placed] = self._route.answer(rows)
        return answers


def _offers(domain: Domain, points: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pairs of a point's index and a rank, for each rank whose cells' bounding box holds it."""
    corners = domain.points[np.unique(domain.mesh.coordinates.cell_node_map().values)]
    margin = 2 * TOLERANCE * np.ptp(domain.bounds, axis=0).max()
    box = (
        corners.min(axis=0, initial=np.inf) - margin,
        corners.max(axis=0, initial=-np.inf) + margin,
    )
    lower, upper = np.stack(domain.comm.allgather(box), axis=1)
    lowest = np.fmin.reduce(points, axis=0, initial=np.inf)
    highest = np.fmax.reduce(points, axis=0, initial=-np.inf)
    near = np.flatnonzero(((lower <= highest) & (lowest <= upper)).all(axis=1))
    held = [np.flatnonzero(((lower[k] <= points) & (points <= upper[k])).all(axis=1)) for k in near]
    counts = np.array([len(indices) for indices in held], dtype=np.intp)
    return np.concatenate([np.zeros(0, dtype=np.intp), *held]), np.repeat(near, counts)


def _lowest_bids(offered: NDArray[np.intp], bids: Array, count: int) -> NDArray[np.bool_]:
    """The offers that win: for each of `count` points, the first of its lowest finite bids."""
    lowest = np.full(count, np.inf)
    np.minimum.at(lowest, offered, bids)
    tied = np.flatnonzero(np.isfinite(bids) & (bids == lowest[offered]))
    first = np.full(count, len(bids))
    np.minimum.at(first, offered[tied], tied)
    return first[offered] == np.arange(len(bids))


def _locate(domain: Domain, points: Array) -> tuple[NDArray[np.integer], Array, Array]:
    """Each point's cell on this rank, its coordinates in that, and its distance from it.

    Without a cell, those are -1, anything and infinity. Collective.
    """
    cells, reference, distances = domain.mesh.locate_cells_ref_coords_and_dists(
        np.ascontiguousarray(points), tolerance=TOLERANCE
    )
    reference[cells < 0] = 0
    return cells, reference, np.where(cells < 0, np.inf, distances.clip(min=0))


def _locate_alike(domain: Domain, points: Array) -> tuple[NDArray[np.integer], Array, Array]:
    """As `_locate`, but a point between two cells gets the same one on any number of ranks.

    That is the cell which a slight nudge moves it into. A discontinuous field tells them apart.
    """
    cells, reference, distances = _locate(domain, points)
    reach = reference.max(axis=1) if domain.quadrilateral else reference.sum(axis=1)
    depth = np.minimum(reference.min(axis=1), 1 - reach)
    between = np.flatnonzero((cells >= 0) & (depth < TOLERANCE))
    nudge = 1e-10 * np.ptp(domain.bounds, axis=0) * np.sqrt([2, 3, 5])[: domain.dimension]
    chosen, once, gaps = _locate(domain, points[between] + nudge)
    further, twice, _ = _locate(domain, points[between] + 2 * nudge)
    # Two nudges tell the coordinates with none. A point that they push out keeps its first cell.
    moved = (chosen >= 0) & (chosen == further)
    cells[between[moved]] = chosen[moved]
    reference[between[moved]] = 2 * once[moved] - twice[moved]
    distances[between] = np.where(moved, gaps, distances[between] + TOLERANCE)
    return cells, reference, distances


class Entry(NamedTuple):
    """A component of a function, differentiated along some axes of the reference cell."""

    component: int
    axes: tuple[int, ...]


class PointStencil:
    """Some entries of a space's functions at one site, as weighted sums of nodal values.

    Making one is collective. Each rank keeps the weights of its own nodes, so it needs no halo.
    """

    def __init__(self, site: Site, space: fd.FunctionSpace, entries: Sequence[Entry]) -> None:
        self.size = len(entries)
        comm, components = space.mesh().comm, space.block_size
        numbering, (start, end) = backend().numbering(space)
        nodes = None
        if comm.rank == site.owner:
            nodes = numbering.applyBlock(space.cell_node_map().values[site.cell])
        nodes = comm.bcast(nodes, root=site.owner)
        indices = (components * nodes[:, None] + np.arange(components)).ravel()
        order = max((len(entry.axes) for entry in entries), default=0)
        tables = scalar_element(space).tabulate(order, site.reference[None])
        weights = np.zeros((len(entries), len(nodes), components))
        for row, (component, axes) in zip(weights, entries, strict=True):
            counts = tuple(axes.count(axis) for axis in range(len(site.reference)))
            row[:, component] = tables[counts][:, 0]
        # On a periodic mesh, a cell can have one node twice.
        own = np.unique(indices[(start <= indices) & (indices < end)])
        self._indices = own - start
        self._weights = weights.reshape(len(entries), len(indices)) @ (indices[:, None] == own)

    def share(self, values: Array) -> Array:
        """This rank's share of the entries, given its own values of a function."""
        return self._weights.dot(values[self._indices])

    def spread(self, slopes: Array, result: Array) -> None:
        """The transpose of `share`, added to a result."""
        result[self._indices] += slopes.dot(self._weights)
