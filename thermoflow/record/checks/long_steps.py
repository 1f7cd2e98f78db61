"""The check for steps that are too long for a pressure correction.

Each step first guesses the velocity with the old pressure, and then corrects it. The scheme's own
error is a part of that correction, which falls as the square of the step.
"""

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.elements.problem import ElementProblem
from thermoflow.elements.schemes.projection import PressureCorrection
from thermoflow.record.checks.resolution import FIRST_SAMPLE, speed_at_rest

# As a share of the velocity. A flow that oscillates passes it with under about 20 steps a period.
MOST_CORRECTION = 0.05
# Valves and impulsive starts make a few large corrections at any step. This share of steps may.
MOST_STEPS = 0.25
_JUDGED, _TOO_LONG, _SHARES, _FASTEST = range(4)


class LongSteps:
    """What has been seen is: the steps judged, those too long with the sum of their corrections,
    and the highest root mean square of the velocity.
    """

    def __init__(self, problem: ElementProblem) -> None:
        self._problem, scheme = problem, problem.stepper.scheme
        corrects = isinstance(scheme, PressureCorrection) and problem.case.flow
        self._tentative = scheme.tentative if corrects else None

    def blank(self) -> Array:
        return np.zeros(4)

    def record(self, step: int, seen: Array) -> None:
        problem = self._problem
        if not self._tentative or step <= max(2, FIRST_SAMPLE * problem.case.time.steps):
            return
        velocity = problem.discretisation.fields["velocity"]
        change = velocity.array - self._tentative.array
        squares = problem.comm.allreduce(
            np.array([change @ change, velocity.array @ velocity.array])
        )
        correction, speed = np.sqrt(squares / velocity.space.dim())
        seen[_FASTEST] = max(seen[_FASTEST], speed)
        seen[_JUDGED] += 1
        # Against the fastest flow so far, as one that reverses is at rest for a moment.
        is_large = correction > MOST_CORRECTION * seen[_FASTEST]
        if is_large and correction > speed_at_rest(problem):
            seen[_TOO_LONG] += 1
            seen[_SHARES] += correction / seen[_FASTEST]

    def doubts(self, seen: Array) -> list[Doubt]:
        if seen[_TOO_LONG] <= max(1, MOST_STEPS * seen[_JUDGED]):
            return []
        message = (
            f"time.step is too long for the projection scheme: in {seen[_TOO_LONG]:.0f} of "
            f"{seen[_JUDGED]:.0f} steps the new pressure changes the velocity by "
            f"{seen[_SHARES] / seen[_TOO_LONG]:.0%}, where up to {MOST_CORRECTION:.0%} is sound; "
            'shorten it, or set time.scheme = "coupled"'
        )
        return [Doubt("long_step", message)]
