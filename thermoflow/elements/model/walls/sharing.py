"""Values at nodes that several ranks have a say in."""

import firedrake as fd
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import Indices


class SharedNodes:
    """A list of nodes of a scalar space, which may repeat and may belong to other ranks.

    Each method takes a number for each entry of the list, and combines those that all ranks have
    given to a node. It returns them for this rank's own nodes, and then for its halo. Collective.
    """

    def __init__(self, space: fd.FunctionSpace, nodes: Indices) -> None:
        self._nodes, self._room = nodes, fd.Function(space).dat
        self.own_count = len(self._room.data_ro)

    def sum(self, values: Array | float) -> Array:
        return self._combined(values, np.add, 0.0, fd.INC)

    def largest(self, values: Array | float) -> Array:
        """It is minus infinity at nodes that no rank lists."""
        return self._combined(values, np.maximum, -np.inf, fd.MAX)

    def _combined(
        self, values: Array | float, combine: np.ufunc, neutral: float, mode: object
    ) -> Array:
        room = self._room.data_wo_with_halos
        room[:] = neutral
        combine.at(room, self._nodes, values)
        self._room.local_to_global_begin(mode)
        self._room.local_to_global_end(mode)
        return self._room.data_ro_with_halos.copy()
