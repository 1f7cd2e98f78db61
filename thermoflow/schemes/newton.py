"""Newton's method for a stage, with pseudo-time stepping for when the first guess is too far."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.stepper import Array
from thermoflow.errors import SolveError
from thermoflow.schemes.jacobian import Jacobian

MAX_ITERATIONS = 15
# Each correction needs only a few digits, since the next one mends it.
INNER_TOLERANCE = 1e-5


class Newton:
    """`residual(values)` also leaves the variables at those values, for the Jacobian."""

    def __init__(
        self,
        residual: Callable[[Array], Array],
        jacobian: Jacobian,
        parts: Sequence[slice],
        comm: MPI.Comm,
        tolerance: float,
        max_pseudo_steps: int,
    ) -> None:
        self._residual, self._jacobian = residual, jacobian
        self._parts, self._comm = parts, comm
        self._tolerance, self._max_pseudo_steps = tolerance, max_pseudo_steps

    def solve(self, guess: Array, safe_guess: Array) -> Array:
        """The root near `guess`, or else the one that the equations evolve to from `safe_guess`."""
        try:
            return self._iterate(guess)
        except SolveError:
            return self._iterate(self._approach(safe_guess))

    def _iterate(self, values: Array) -> Array:
        self._jacobian.level(values)
        last, setbacks = math.nan, 0
        for _ in range(MAX_ITERATIONS):
            residual = self._residual(values)
            self._jacobian.update()
            correction = self._correction(residual)
            values = values + correction
            change = self._relative_size(correction, values)
            contraction = change / last if last else math.inf
            remaining = change * max(contraction, INNER_TOLERANCE) if contraction < 0.5 else change
            at_round_off = change < 1e-7 and contraction > 0.5
            if remaining <= self._tolerance or at_round_off:
                return values
            setbacks += contraction > 0.9
            if setbacks > 3:
                break
            last = change
        raise SolveError("Newton's method did not converge")

    def _approach(self, values: Array) -> Array:
        """Linearly implicit Euler steps, as long as the equations stay nearly linear over each.

        The nonlinearity of a step is measured as in Deuflhard's methods, by a second correction
        with the same matrix, so it does not depend on how the equations are scaled.
        """
        self._jacobian.level(values)
        self._residual(values)
        rate = self._jacobian.typical_rate()
        damping = 5e-2 * rate
        for _ in range(self._max_pseudo_steps):
            residual = self._residual(values)
            self._jacobian.update(damping)
            try:
                step = self._correction(residual)
                left = self._residual(values + step) + damping * self._jacobian.multiply_mass(step)
                if damping < 1e-2 * rate and self._relative_size(step, values) < 1e-5:
                    return values + step
                sizes = [np.linalg.norm(self._norms(v)) for v in (self._correction(left), step)]
                nonlinearity = sizes[0] / sizes[1] if sizes[1] else 0.0
            except SolveError:
                nonlinearity = math.inf
            if nonlinearity < 0.6:
                values = values + step
            damping *= min(max(math.sqrt(nonlinearity / 0.3), 0.1), 4.0)
            if damping < 1e-8 * rate:
                return values
            if damping > 1e6 * rate:
                break
        raise SolveError("Newton's method did not converge, nor did pseudo-time stepping")

    def _correction(self, residual: Array) -> Array:
        return self._jacobian.solve(-residual, np.zeros_like(residual), INNER_TOLERANCE)

    def _norms(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            squares = np.array([values[part] @ values[part] for part in self._parts])
        return np.sqrt(self._comm.allreduce(squares))

    def _relative_size(self, correction: Array, values: Array) -> float:
        """Field by field, as their units differ; one that is nearly zero is judged by the rest."""
        changes, sizes = self._norms(correction), self._norms(values)
        if not np.isfinite(sizes).all():
            raise SolveError("a value is no longer finite")
        return float((changes / (sizes + 1e-5 * sizes.max() + 1e-300)).max())
