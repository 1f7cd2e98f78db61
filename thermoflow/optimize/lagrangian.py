"""The outer iteration of the augmented Lagrangian, for one constraint.

TAO has one too, but it cannot be stopped and resumed.
"""

import math
from dataclasses import replace

import numpy as np

from thermoflow.problem.limits import TOLERANCE, Pull, Target

# A miss as large as a typical step's change in the constraint costs this many such changes in the
# objective, over two. The first solve then misses by about one part in that many.
FIRST_STIFFNESS = 100.0
# The stiffness grows by the first factor whenever the gap has not shrunk by the second.
GROWTH, PROGRESS, MOST_GROWTH = 10.0, 4.0, 1e9


class Multipliers:
    """One constraint's multipliers and penalty, from solve to solve.

    A typical step changes the objective by `gain`, and the constraint by `span`.

    Without a span, the size of the constraint's values stands for it.
    """

    def __init__(self, target: Target, gain: float, span: float | None) -> None:
        self.target, self.gap = target, math.inf
        """By how much the latest solve has missed it."""
        scale = target.largest if span is None else max(span, _distance_to_bounds(target))
        if scale <= target.tolerance:  # It may be round-off.
            scale = self._size
        stiffness = FIRST_STIFFNESS * gain / scale**2
        self._stiffest = MOST_GROWTH * stiffness
        self.pull = Pull(target.lower, target.upper, [0.0] * len(target.start), stiffness)

    @property
    def hopeless(self) -> bool:
        return self.pull.stiffness > self._stiffest

    def update(self, values: list[float], magnitude: float, objective: float) -> bool:
        """Move on after a solve that ended at that objective. Tells if the constraint is met."""
        self.target = self.target.having_seen(magnitude)
        pull, found, tolerance = self.pull, np.array(values), self.target.tolerance
        gap = pull.gap(found)
        slow = gap > tolerance and gap > self.gap / PROGRESS
        stiffness, self.gap = pull.stiffness * (GROWTH if slow else 1), gap
        self.pull = replace(pull, multipliers=pull.forces(found).tolist(), stiffness=stiffness)
        # The first stiffness was far too low if the objective has since grown by as much.
        apt = FIRST_STIFFNESS * abs(objective) / self._size**2
        self._stiffest = max(self._stiffest, MOST_GROWTH * apt)
        return gap <= tolerance

    @property
    def _size(self) -> float:
        return max(self.target.largest, self.target.tolerance / TOLERANCE)


def _distance_to_bounds(target: Target) -> float:
    """The distance from the first values to the nearer bound, be they inside or outside."""
    distances = np.abs(np.subtract([target.lower, target.upper], target.start))
    return float(distances.min(axis=0).max())
