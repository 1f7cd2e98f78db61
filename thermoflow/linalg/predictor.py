"""First guesses for a sweep's solves."""

import numpy as np

from thermoflow.core.arrays import Array

# Deeper differences hold little but the solver's error.
DEPTH = 5


class Predictor:
    """Extrapolates the latest solutions of a sweep to its next step, which is `stride` further on.

    It takes as many as would have predicted the last one best, up to DEPTH: many while the
    solution is smooth in time, and few where a waveform has a corner. With a stride of 0 it is
    always the same step, and the last solution is the guess.
    """

    def __init__(self, stride: int) -> None:
        self._stride, self._depth = stride, DEPTH if stride else 1
        self._next = -1
        self._differences: list[Array] = []
        """The latest solution, and its backward differences."""
        self._order = 0

    def guess(self, step: int, otherwise: Array) -> Array:
        if step != self._next or not self._differences:
            self._differences = []
            return otherwise
        guess = self._differences[0].copy()
        for difference in self._differences[1 : self._order]:
            guess += difference
        return guess

    def record(self, step: int, solution: Array) -> None:
        differences = [solution]
        for earlier in self._differences:
            # All but the first are ours to overwrite.
            room = earlier if len(differences) > 1 else None
            differences.append(np.subtract(differences[-1], earlier, out=room))
        # The k-th difference is the error that extrapolating from k solutions would have made.
        errors = [float(difference @ difference) for difference in differences[1:]]
        best = int(np.argmin(errors)) + 1 if errors else 0
        self._order = best + (best == len(errors))
        self._differences, self._next = differences[: self._depth], step + self._stride
