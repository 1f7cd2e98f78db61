"""The outer iteration of the augmented Lagrangian, for one constraint.

TAO has one too, but it cannot be stopped and resumed.
"""

import math
from dataclasses import replace

import numpy as np

from thermoflow.case.sections.goals import Limit
from thermoflow.problem.limits import Pull

# A miss as large as the constraint's own values costs this many first objectives, over two.
FIRST_STIFFNESS = 100.0
# The stiffness grows by the first factor whenever the gap has not shrunk by the second.
GROWTH, PROGRESS, MOST_GROWTH = 10.0, 4.0, 1e9
TOLERANCE = 1e-4


class Multipliers:
    """`start` holds the constraint's values at the first control, and `objective` is that there."""

    def __init__(self, limit: Limit, start: list[float], objective: float) -> None:
        def bound(given: float | str | None, default: float) -> list[float]:
            given = given if limit.equals is None else limit.equals
            if isinstance(given, str):
                return start
            return [default if given is None else given] * len(start)

        lower, upper = bound(limit.lower, -math.inf), bound(limit.upper, math.inf)
        scale = max(abs(each) for each in (*start, *lower, *upper) if math.isfinite(each)) or 1.0
        self._first = FIRST_STIFFNESS * (abs(objective) or 1.0) / scale**2
        self._tolerance, self._gap = limit.tolerance or TOLERANCE * scale, math.inf
        self.pull = Pull(lower, upper, [0.0] * len(start), self._first)

    @property
    def hopeless(self) -> bool:
        return self.pull.stiffness > MOST_GROWTH * self._first

    def update(self, values: list[float]) -> bool:
        """After a solve. Tells whether that met the constraint."""
        pull, found = self.pull, np.array(values)
        gap = pull.gap(found)
        slow = gap > self._tolerance and gap > self._gap / PROGRESS
        stiffness, self._gap = pull.stiffness * (GROWTH if slow else 1), gap
        self.pull = replace(pull, multipliers=pull.forces(found).tolist(), stiffness=stiffness)
        return gap <= self._tolerance
