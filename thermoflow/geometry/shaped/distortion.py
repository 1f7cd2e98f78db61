"""How much a displacement has spoilt the cells of a mesh."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.soundness import quality

# The triangles at the four corners of Firedrake's quadrilateral.
_SQUARE_CORNERS = [[0, 1, 2], [1, 3, 0], [2, 0, 3], [3, 2, 1]]


@dataclass(frozen=True)
class Distortion:
    """The least shares that any cell has kept of what it had at rest."""

    quality: float
    """Of its mean ratio, so a cell that was thin from the start does not count as spoilt."""
    volume: float


def distortion(domain: Domain, displacement: fd.Function) -> Distortion:
    """That of a displacement which is linear in each cell. Collective."""
    shifts, nodes = displacement.dat.data_ro_with_halos, displacement.cell_node_map().values
    least = np.ones(2)
    for stretch, rest in domain.corners_in_turn():
        moved = rest + shifts[nodes[stretch]]
        if domain.quadrilateral:
            rest, moved = (cells[:, _SQUARE_CORNERS].reshape(-1, 3, 2) for cells in (rest, moved))
        shares = [quality(moved) / quality(rest), _volumes(moved) / _volumes(rest)]
        least = np.minimum(least, np.min(shares, axis=1, initial=1))
    domain.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    return Distortion(*least.tolist())


def _volumes(corners: Array) -> Array:
    """With their signs, and but for a constant factor."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1])
