"""The watch for an adjoint that grows backward in time, as it does where the flow is chaotic.

The gradient is then still exact, but it describes ripples of the objective and not its trend.
"""

import numpy as np
from mpi4py import MPI
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.blas import dasum

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.elements.model.discretisation import Discretisation

# Growth by this factor, beyond all that the objective has fed in, gets a warning.
MOST_GROWTH = 1000
# An objective's pressure reaches the velocity through a difference in time. That makes a spike in
# the adjoint, which lasts for fewer steps than this.
SPIKE = 4
# A field that is all but uniform counts as varying by this share of its size.
LEAST_SPREAD = 1e-3


class AdjointGrowth:
    """It compares two changes of the objective, neither of which depends on units or on the mesh.

    One is the most that disturbing the velocity at some step could do, through all later steps. The
    other is the sum of what disturbing the fields at each of those steps could do directly. Each
    field is disturbed by as much as it varies in the run.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._variables = list(discretisation.unknowns.values())
        self._comm, self._time = discretisation.domain.comm, discretisation.case.time
        self._sums: list[list[float]] = []
        """For each step: the size of each unknown's source, and of the velocity's costate."""
        self._extremes = np.zeros((2, len(self._variables)))

    def begin(self) -> None:
        self._sums = []
        self._extremes[:] = -np.inf

    def note(self, costate: Array) -> None:
        """Take the velocity's costate after a step, while the adjoints hold only its cost's."""
        self._sums.append(
            [*(_total(variable.adjoint) for variable in self._variables), _total(costate)]
        )
        arrays = [variable.array for variable in self._variables]
        ends = [(-array.min(initial=np.inf), array.max(initial=-np.inf)) for array in arrays]
        np.maximum(self._extremes, np.transpose(ends), out=self._extremes)

    def conclude(self) -> tuple[Doubt, float] | None:
        """A warning and the growth, if the pass that has just ended calls for one. Collective."""
        sums = self._comm.allreduce(np.array(self._sums))
        self._comm.Allreduce(MPI.IN_PLACE, self._extremes, op=MPI.MAX)
        spreads = np.maximum(self._extremes.sum(axis=0), LEAST_SPREAD * self._extremes.max(axis=0))
        fed = np.cumsum(sums[:, :-1] @ spreads)
        reach = sums[:, -1] * self._extremes[:, 0].max()
        ratios = reach[fed > 0] / fed[fed > 0]
        if len(ratios) <= 2 * SPIKE or not np.isfinite(ratios).all():
            return None
        growths = sliding_window_view(ratios, SPIKE).min(axis=1) / max(1, ratios[:SPIKE].max())
        if growths.max() <= MOST_GROWTH:
            return None
        span, safe = (
            self._time.weight * k for k in (growths.argmax(), (growths > MOST_GROWTH).argmax())
        )
        message = (
            f"the adjoint grows {growths.max():.2g}-fold over a time of {span:.3g}, so the flow is "
            "unstable or chaotic, and the gradient, though exact, may say nothing of the "
            "objective's trend; start from a settled flow and differentiate a time well under "
            f"{safe:.3g}, or average such short runs, or optimise on a coarser mesh or at a higher "
            "viscosity and check each gain on this case"
        )
        return Doubt("unstable_adjoint", message), float(growths.max())


def _total(values: Array) -> float:
    return float(dasum(values)) if values.size else 0.0
