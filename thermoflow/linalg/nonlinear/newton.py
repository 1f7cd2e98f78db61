"""Newton's method, from near the root to the tolerance or to round-off."""

import math
from collections.abc import Callable

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.linalg.accuracy import SLACK, random_signs
from thermoflow.linalg.nonlinear.field_norms import ResidualHistory
from thermoflow.linalg.nonlinear.system import INNER_TOLERANCE, NonlinearSystem

# After a relative correction below this, the root has been found, and only its accuracy is open.
NEAR = 1e-7
# To find the root, and to refine it where convergence is only linear.
MAX_ITERATIONS, MAX_REFINEMENTS = 15, 40
# A correction that is over this share of the one before is a setback, of which so many may pass.
SLOW, MAX_SETBACKS = 0.9, 3
# A correction is round-off if it is at most so many times what the values' last bit makes.
NOISE = 10
# Round-off up to this relative error passes unremarked, whatever the tolerance.
HARMLESS = 1e-9
# Where one mode makes all the round-off, a sample of it can be small by chance. So this many are
# taken, unless the first is below this share of what would be remarked on.
SAMPLES, FAR_BELOW = 8, 1e-3


class Newton:
    """Whole Newton steps, with an estimate of the error that is left.

    `on_stall(error, round_off)` is told the relative error of a root that cannot be refined to the
    tolerance, and whether round-off is the cause.
    """

    def __init__(
        self,
        system: NonlinearSystem,
        tolerance: float,
        smooth: bool,
        on_stall: Callable[[float, bool], None],
    ) -> None:
        self._system, self._tolerance = system, tolerance
        self._smooth, self._on_stall = smooth, on_stall
        self._remarkable = max(SLACK * tolerance, HARMLESS)

    def iterate(self, values: Array, history: ResidualHistory) -> Array:
        """The root near some values."""
        self._system.jacobian.level(values)
        last, setbacks = math.nan, 0
        for _ in range(MAX_ITERATIONS):
            values, change = self._step(values, history)
            if self._error_left(change, last) <= self._tolerance:
                return values
            if change < NEAR:
                return self._refine(values, change, last, history)
            setbacks += change > SLOW * last
            if setbacks > MAX_SETBACKS:
                break
            last = change
        raise SolveError(f"its last relative correction was {change:.1e}")

    def _refine(self, values: Array, change: float, last: float, history: ResidualHistory) -> Array:
        """Go on from near the root, until the tolerance is met or only round-off is left."""
        setbacks = 0
        for _ in range(MAX_REFINEMENTS):
            if change > last / 2 and change <= NOISE * (noise := self._round_off(values)):
                if (error := max(change, noise)) > self._remarkable:
                    # Corrections that hardly shrink leave several times their own size.
                    self._on_stall(max(error, self._error_left(change, last)), True)
                return values
            setbacks += change > SLOW * last
            if setbacks > MAX_SETBACKS:
                break
            last = change
            values, change = self._step(values, history)
            if self._error_left(change, last) <= self._tolerance:
                return values
        if change > NOISE * NEAR:
            raise SolveError(f"its last relative correction was {change:.1e}")
        if (error := self._error_left(change, last)) > SLACK * self._tolerance:
            self._on_stall(error, False)
        return values

    def _error_left(self, change: float, last: float) -> float:
        """The sum of the corrections to come, if each shrinks as the latest did from the `last`."""
        if math.isnan(last):
            return change
        contraction = min(change / last, SLOW)
        if contraction >= 0.5:
            return change * contraction / (1 - contraction)
        # Across a kink or a jump, one small correction says nothing of the next.
        return change * max(contraction, INNER_TOLERANCE) if self._smooth else change

    def _step(self, values: Array, history: ResidualHistory) -> tuple[Array, float]:
        """The next values, and the relative size of the correction."""
        residual = self._system.residual(values)
        history.add(residual)
        self._system.jacobian.update()
        correction = self._system.correction(residual)
        values = values + correction
        change = self._system.relative_size(correction, values)
        self._system.report(f"Newton step of relative size {change:.1e}")
        return values, change

    def _round_off(self, values: Array) -> float:
        """The relative correction that the residual's own round-off asks for."""
        first = self._round_off_sample(values, seed=0)
        if first < FAR_BELOW * self._remarkable:
            return first
        return max(first, *(self._round_off_sample(values, seed) for seed in range(1, SAMPLES)))

    def _round_off_sample(self, values: Array, seed: int) -> float:
        """A change in the last bit of each value rounds all terms of the residual anew."""
        nudged = values + random_signs(values.size, seed) * np.spacing(values)
        noise = self._system.residual(nudged) - self._system.residual(values)
        return self._system.relative_size(self._system.correction(noise), values)
