"""Finite element functions at given points, which every rank knows."""

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import scalar_element
from thermoflow.geometry.domain import Domain, Site
from thermoflow.internals.backend import backend


class Points:
    """Each point in the mesh belongs to one rank. `own` holds the numbers of this rank's."""

    def __init__(self, domain: Domain, points: NDArray[np.float64]) -> None:
        mesh, comm = domain.mesh, domain.comm
        cells, reference, _ = mesh.locate_cells_ref_coords_and_dists(points, tolerance=1e-6)
        # A cell in the halo will do. Preferring a rank's own ones shares the points out evenly.
        claims = np.where(cells < 0, 2, cells >= domain.own_cell_count) * comm.size + comm.rank
        best = claims.copy()
        comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MIN)
        self.own = np.flatnonzero((claims == best) & (cells >= 0))
        self._cells, self._reference = cells[self.own], reference[self.own]

    def matrix(self, space: fd.FunctionSpace) -> sparse.csr_array:
        """From values at this rank's nodes, those of its halo included, to values at its points."""
        shape = (len(self.own), space.node_count)
        if not len(self.own):
            return sparse.csr_array(shape)
        (basis,) = scalar_element(space).tabulate(0, self._reference).values()
        nodes = space.cell_node_map().values_with_halo[self._cells]
        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        return sparse.csr_array((basis.T.ravel(), nodes.ravel(), starts), shape=shape)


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
