"""The problem as TAO sees it during one iteration."""

import hashlib

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.core.parallel import on_any
from thermoflow.optimize.state import OptimizerState, Point
from thermoflow.problem.problem import DiscreteProblem

# A trial's slope is wild if it is this many times that of a parabola which rises as far.
WILD = 1e3


class LocalProblem:
    """The objective around the present control, with a record of the trials made from there.

    TAO's variable, the *position*, is the control times the root of the diagonal mass. Its
    Euclidean norm is then the L2 norm, so iteration counts do not depend on the mesh, and boxes
    stay boxes. The *slope* is the gradient with respect to the position.
    """

    def __init__(self, problem: DiscreteProblem, state: OptimizerState) -> None:
        self.problem, self.state = problem, state
        controls = problem.controls
        self.dot = controls.dot
        self._scale = np.sqrt(controls.mass)
        # TAO would count a value between equal bounds as free, were its gradient not zero.
        self._movable = controls.lower < controls.upper
        self.lower, self.upper = controls.lower * self._scale, controls.upper * self._scale
        self.free = controls.free(state.control, state.gradient)
        self.here = self.scaled(Point(state.control, state.gradient))
        self.value = state.history[-1].objective
        self.trials = 0
        self.best: tuple[float, Array] | None = None
        """The lowest trial, if any was below `value`: its objective and its position."""
        self.failure: SolveError | None = None
        self.last_trial_failed = False
        self.products: dict[bytes, Array] = {}

    def scaled(self, point: Point) -> Point:
        """A control and its gradient as a position and its slope."""
        return Point(point.position * self._scale, self._to_slope(point.gradient))

    def to_control(self, position: Array) -> Array:
        """The control at a position. Values on a bound, and those that stay, are exact."""
        controls = self.problem.controls
        control = np.where(
            position == self.here.position, self.state.control, position / self._scale
        )
        control = np.where(position >= self.upper, controls.upper, control)
        return controls.clip(np.where(position <= self.lower, controls.lower, control))

    def is_elsewhere(self, position: Array) -> bool:
        return on_any(self.problem.comm, (position != self.here.position).any())

    def distance(self, position: Array) -> float:
        step = position - self.here.position
        return self.dot(step, step) ** 0.5

    def ascent(self, slope: Array) -> Array:
        """The direction of steepest ascent in the exact L2 or H1 metric, within the free variables.

        For the present slope, it is about as long as the last step. Where the problem has a
        preconditioner, the metric is close to the Hessian.
        """
        slope = self.free * slope
        length = self.state.reach / self.state.history[-1].gradient_norm
        ascent = length * self.problem.controls.smooth(slope, self.problem.case.optimizer.smoothing)
        if preconditioner := self.problem.preconditioner:
            change = preconditioner.precondition(slope * self._scale, ascent / self._scale)
            ascent = change * self._scale
        return self.free * ascent

    def evaluate(self, position: Array, with_slope: bool) -> tuple[float, Array]:
        """The objective at a position, and its slope if that is asked for."""
        value, slope = self.value, self.here.gradient
        if not self.is_elsewhere(position):
            return value, slope
        self.trials += 1
        control = self.to_control(position)
        try:
            value = self.problem.objective(control)
            if with_slope:
                slope = self._slope_of_trial(position, control, value - self.value)
        except SolveError as error:
            self.failure, self.last_trial_failed = error, True
            # TAO refuses infinite values. It is shown a parabola instead, whose lowest point is a
            # quarter of the way here, so every method shortens the step.
            rise = max(abs(self.linear_change(position)), 1e-6 * abs(self.value))
            return self.value + rise, -3 * self.here.gradient
        self.last_trial_failed = False
        if value < (self.best[0] if self.best else self.value):
            self.best = (value, position.copy())
            if self.failure:
                # The objective may fall all the way to where the solver fails, and a search for a
                # level place would bisect up to that edge. It is shown one here.
                slope = np.zeros_like(slope)
        return value, slope

    def _slope_of_trial(self, position: Array, control: Array, rise: float) -> Array:
        """The true one, unless the trial has risen and overshot into a chaotic flow.

        Its slope then says nothing of the way back, and could shrink the next trial to nothing. So
        TAO is shown that of the parabola through what is known.
        """
        if rise <= 0:
            return self._to_slope(self.problem.gradient(control))
        with self.problem.iterations.doubts.ignoring("unstable_adjoint"):  # It will be rejected.
            slope = self._to_slope(self.problem.gradient(control))
        expected = self.linear_change(position)
        of_parabola = 2 * rise - expected
        found = self.dot(slope, position - self.here.position)
        if expected < 0 and abs(found) > WILD * of_parabola:
            return of_parabola / expected * self.here.gradient
        return slope

    def linear_change(self, position: Array) -> float:
        """The change in the objective that the present slope predicts."""
        return self.dot(self.here.gradient, position - self.here.position)

    def hessian_product(self, direction: Array) -> Array:
        """The Hessian times a change of position.

        After a rejected step TAO repeats its CG iterations in a smaller region. They ask for the
        same products, so those are remembered.
        """
        digests = self.problem.comm.allgather(hashlib.sha1(direction.tobytes()).digest())
        if (key := b"".join(digests)) not in self.products:
            gauss_newton = self.problem.case.optimizer.hessian == "gauss_newton"
            change = direction / self._scale
            product = self.problem.hessian_product(self.state.control, change, gauss_newton)
            self.products[key] = self._to_slope(product)
        return self.products[key]

    def gauss_newton_curvature(self, direction: Array) -> float:
        return self.problem.gauss_newton_curvature(self.state.control, direction / self._scale)

    def _to_slope(self, gradient: Array) -> Array:
        return self._movable * gradient / self._scale
