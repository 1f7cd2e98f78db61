"""How far a beat is from repeating the one before."""

import math
from collections.abc import Sequence

import numpy as np

from thermoflow.elements.model.discretisation import Discretisation


class BeatChange:
    """The change from one beat's end to the next, over the largest size in between.

    It is the largest of those of some unknowns: by default, those that features declare periodic.
    """

    def __init__(self, discretisation: Discretisation, names: Sequence[str] = ()) -> None:
        periodic = [name for name, own in discretisation.case.unknowns.items() if own.periodic]
        self._variables = [discretisation.unknowns[name] for name in names or periodic]
        self._comm, self._ends = (
            discretisation.domain.comm,
            [0 * variable.array for variable in self._variables],
        )
        self.largest = np.zeros(len(self._variables))
        """The size of each variable at its largest, since the beat began."""
        self.latest = math.inf

    def record(self, last: bool) -> None:
        """At each step, whose values the variables hold. The first call counts as a `last` one."""
        arrays = [variable.array for variable in self._variables]
        self.largest = np.maximum(self.largest, self._norms(arrays))
        if last:
            changes = self._norms([new - old for new, old in zip(arrays, self._ends, strict=True)])
            self.latest = float((changes / self.largest.clip(min=1e-300)).max(initial=0))
            self._ends, self.largest = [array.copy() for array in arrays], self._norms(arrays)

    def _norms(self, arrays: list[np.ndarray]) -> np.ndarray:
        return np.sqrt(self._comm.allreduce(np.array([array @ array for array in arrays])))
