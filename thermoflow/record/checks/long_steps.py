"""The check for steps that are too long for a pressure correction.

A step extrapolates the velocity that convects, guesses the new one with the old pressure, and then
corrects it. Both the extrapolation's miss and the correction fall as the square of the step.
"""

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.elements.problem import ElementProblem
from thermoflow.elements.schemes.projection import PressureCorrection
from thermoflow.record.checks.resolution import FIRST_SAMPLE, speed_at_rest

# As a share of the velocity, in the mean. An oscillation passes it with under 20 steps a period.
MOST_CORRECTION = 0.05
# As a share of the highest speed, at any node. Turbulence stays below it up to a Courant number of
# 2. A thin shear layer that flips from step to step goes far beyond, yet hardly moves the mean.
MOST_MISS = 0.5
# Valves and impulsive starts exceed both a few times at any step. This share of the steps may.
MOST_STEPS = 0.25
_JUDGED, _CORRECTED, _MISSED, _MEAN_SPEED, _TOP_SPEED = range(5)


class LongSteps:
    """It counts the steps that exceed either limit.

    What has been seen is the steps judged, those two counts, and the highest mean and top speeds so
    far. These set the scale, since a flow that reverses is at rest for a moment.
    """

    def __init__(self, problem: ElementProblem) -> None:
        self._problem, scheme = problem, problem.stepper.scheme
        self._tentative = None
        if isinstance(scheme, PressureCorrection) and problem.case.flow:
            self._tentative = scheme.tentative
        self._recent: list[Array] = []

    def blank(self) -> Array:
        return np.zeros(5)

    def record(self, step: int, seen: Array) -> None:
        """Collective."""
        problem = self._problem
        if not self._tentative or step <= max(2, FIRST_SAMPLE * problem.case.time.steps):
            self._recent = []
            return
        correction, mean_speed, miss, top_speed = self._sizes(self._tentative.array)
        seen[_MEAN_SPEED:] = np.maximum(seen[_MEAN_SPEED:], [mean_speed, top_speed])
        seen[_JUDGED] += 1
        errors = np.array([correction, miss])
        if (large := errors > seen[_MEAN_SPEED:] * [MOST_CORRECTION, MOST_MISS]).any():
            seen[[_CORRECTED, _MISSED]] += large & (errors > speed_at_rest(problem))

    def doubts(self, seen: Array) -> list[Doubt]:
        symptoms = {
            _CORRECTED: f"the new pressure changes the velocity by over {MOST_CORRECTION:.0%}",
            _MISSED: f"the velocity somewhere jumps by over {MOST_MISS:.0%} of the highest speed",
        }
        found = [
            f"in {seen[index]:.0f} of {seen[_JUDGED]:.0f} steps {symptom}"
            for index, symptom in symptoms.items()
            if seen[index] > max(1, MOST_STEPS * seen[_JUDGED])
        ]
        message = (
            f"time.step is too long for the projection scheme: {', and '.join(found)}; "
            'shorten it, or set time.scheme = "coupled"'
        )
        return [Doubt("long_step", message)] if found else []

    def _sizes(self, tentative: Array) -> tuple[float, float, float, float]:
        """The mean correction and speed, and the largest miss and speed."""
        comm, variable = self._problem.comm, self._problem.discretisation.fields["velocity"]
        velocity, miss = variable.array, 0.0
        if len(self._recent) == 2:
            miss = np.abs(velocity - 2 * self._recent[1] + self._recent[0]).max(initial=0)
        self._recent = [*self._recent[-1:], velocity.copy()]
        change = velocity - tentative
        squares = comm.allreduce(np.array([change @ change, velocity @ velocity]))
        largest = np.array([miss, np.abs(velocity).max(initial=0)])
        comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        correction, speed = np.sqrt(squares / variable.space.dim())
        return correction, speed, largest[0], largest[1]
