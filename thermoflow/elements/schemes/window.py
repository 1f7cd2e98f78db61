"""The last steps of a run as a stepper of their own, from a state that is held fixed."""

from thermoflow.adjoint.stepper import Pair
from thermoflow.core.arrays import Array
from thermoflow.elements.schemes.form_stepper import FormStepper


class Window:
    """Its step 0 is the whole run's step `first`. Unless that is 0, it only gives `start`.

    So the objective is that of a run which goes on from that state, and its derivatives are exact.
    """

    def __init__(self, whole: FormStepper, beats: int | None) -> None:
        self._whole, self._beats = whole, beats
        self.state_size = whole.state_size
        self.start: Array | None = None

    @property
    def first(self) -> int:
        left_out = max(0, self._whole.beats - self._beats) if self._beats else 0
        return left_out * self._whole.scheme.case.time.steps

    @property
    def steps(self) -> int:
        return self._whole.steps - self.first

    def hold(self, state: Array | None) -> None:
        """Begin with this state, which must be the one after step `first`."""
        self.start, self._whole.held = state, self.first

    def advance(self, step: int, before: Array) -> Array:
        if step or not self.first:
            return self._whole.advance(step + self.first, before)
        assert self.start is not None
        return self.start

    def cost(self, step: int, after: Array) -> Array:
        return self._whole.cost(step + self.first, after)

    def tangent(self, step: int, before: Pair, after: Array) -> Array:
        return self._whole.tangent(step + self.first, before, after)

    def curvature(self, step: int, after: Pair) -> float:
        return self._whole.curvature(step + self.first, after)

    def adjoint(self, step: int, before: Array, after: Array, costate: Array) -> Array:
        return self._whole.adjoint(step + self.first, before, after, costate)

    def second_adjoint(
        self, step: int, before: Pair, after: Pair, costate: Pair, gauss_newton: bool
    ) -> Pair:
        return self._whole.second_adjoint(step + self.first, before, after, costate, gauss_newton)
