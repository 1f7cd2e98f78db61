"""Finite element functions at given points, which every rank knows."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.geometry.domain import Domain


class Points:
    """Each point in the mesh belongs to one rank. `own` holds the numbers of this rank's."""

    def __init__(self, domain: Domain, points: NDArray[np.float64]) -> None:
        mesh, comm = domain.mesh, domain.comm
        cells, reference, _ = mesh.locate_cells_ref_coords_and_dists(points, tolerance=1e-6)
        # A cell in the halo will do. Preferring a rank's own ones shares the points out evenly.
        claims = np.where(cells < 0, 2, cells >= mesh.cell_set.size) * comm.size + comm.rank
        best = claims.copy()
        comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MIN)
        self.own = np.flatnonzero((claims == best) & (cells >= 0))
        self._cells, self._reference = cells[self.own], reference[self.own]

    def matrix(self, space: fd.FunctionSpace) -> sparse.csr_array:
        """From values at this rank's nodes, those of its halo included, to values at its points."""
        shape = (len(self.own), space.node_set.total_size)
        if not len(self.own):
            return sparse.csr_array(shape)
        element = getattr(space.finat_element, "base_element", space.finat_element).fiat_equivalent
        (basis,) = element.tabulate(0, self._reference).values()
        nodes = space.cell_node_map().values_with_halo[self._cells]
        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        return sparse.csr_array((basis.T.ravel(), nodes.ravel(), starts), shape=shape)
