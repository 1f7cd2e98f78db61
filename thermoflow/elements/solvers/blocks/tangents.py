"""The velocities that the blocks' solvers may try where fluid slides along oblique walls."""

import numpy as np
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.elements.forms.guides import Guide
from thermoflow.elements.solvers.submatrix import Selection


class Tangents:
    """The projection P that takes out the parts along a guide's normals, on the selected nodes.

    The scalar matrix K that all components share knows nothing of those. Products give P K u, and
    preconditioners give P K^-1 P f, so Krylov's vectors never leave the range of P. Without a
    guide, P is the identity.
    """

    def __init__(self, guide: Guide | None, selection: Selection) -> None:
        self._guide = guide
        if guide:
            self._nodes = np.flatnonzero(guide.free.any(axis=1))
            self._entries = (np.cumsum(selection.entries) - 1)[guide.entries[self._nodes]]

    def keep(self, velocity: Array) -> Array:
        """P u, in the same array."""
        if self._guide:
            projections, entries = self._guide.projections[self._nodes], self._entries
            velocity[entries] = np.einsum("nij,nj->ni", projections, velocity[entries])
        return velocity

    def around(self, weights: sparse.csr_array) -> sparse.csr_array:
        """P W P, for a matrix W that couples no two nodes. Its pattern is the same each time."""
        if not self._guide:
            return weights
        projections, entries = self._guide.projections[self._nodes], self._entries
        rows, columns = np.broadcast_arrays(entries[:, :, None], entries[:, None, :])
        blocks = np.zeros(rows.shape)
        if blocks.size:
            blocks = weights[rows.ravel(), columns.ravel()].reshape(rows.shape)
        others = weights.tocoo()
        kept = ~np.isin(others.row, entries)
        values = np.append(others.data[kept], projections @ blocks @ projections)
        places = np.append(others.row[kept], rows), np.append(others.col[kept], columns)
        return sparse.csr_array((values, places), shape=weights.shape)
