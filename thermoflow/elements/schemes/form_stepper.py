"""The Stepper for finite elements: it moves states in and out of the variables of a scheme."""

from typing import Protocol

import numpy as np

from thermoflow.adjoint.stepper import Pair
from thermoflow.case.timing.cycle import step_in_beat
from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.elements.forms.stage import AnyStage
from thermoflow.elements.forms.variables import consecutive
from thermoflow.elements.model.moving_mesh import InvertedError
from thermoflow.elements.schemes.adjoint_growth import AdjointGrowth
from thermoflow.elements.schemes.coupled import Coupled
from thermoflow.elements.schemes.projection import PressureCorrection
from thermoflow.elements.schemes.scheme import Scheme
from thermoflow.elements.schemes.splitting import Splitting
from thermoflow.elements.solvers.program import Program
from thermoflow.linalg.krylov import IterationCount
from thermoflow.physics.fluid import convects

SCHEMES: dict[str, type[Scheme]] = {
    "splitting": Splitting,
    "coupled": Coupled,
    "projection": PressureCorrection,
    "steady": Coupled,
}


class ControlSource(Protocol):
    """The controls, as the stepper needs them."""

    def load(self, step: int, tangent: bool = False) -> None:
        """Give the control variables their values at a step, or their tangents the direction's."""

    def collect(self, step: int, second: bool = False) -> None:
        """Take the control variables' adjoints, or second adjoints, at a step."""


class StepCost(Protocol):
    """The objective's share of one step, at the variables' present values."""

    def values(self, step: int) -> Array:
        """One number for each term."""

    def add_gradient(self, step: int) -> None:
        """Add its derivatives to the variables' adjoints."""

    def note_tangent(self, step: int) -> None:
        """It is shown each step's tangents before any step's curvature is asked for."""

    def add_curvature(self, step: int) -> None:
        """Add its second derivatives along the tangents to the variables' second adjoints."""

    def add_spanning_curvature(self, step: int, gauss_newton: bool) -> None:
        """Likewise for the terms that join several steps, once all tangents have been noted."""

    def spanning_curvature(self, step: int) -> float:
        """Their Gauss-Newton curvature along the tangents, which needs none of a later step."""


class FormStepper:
    """A state holds every stage's unknowns, so the adjoint repeats no forward solve.

    The case's steps are taken `beats` times over, and only the last time has a cost. That is shown
    steps from 0 to N, and earlier ones as negative.
    """

    def __init__(
        self, scheme: Scheme, controls: ControlSource, cost: StepCost, iterations: IterationCount
    ) -> None:
        self.scheme, self._controls, self._cost = scheme, controls, cost
        self._discretisation, self._shifts = scheme.discretisation, scheme.history.shifts
        self.beats, self._beat = 1, scheme.case.time.steps
        self.held = 0
        """The step at which derivatives begin. The state after any but step 0 counts as given."""
        self.iterations = iterations
        self._solved = scheme.unknowns
        self.layout = consecutive(list(dict.fromkeys([*self._solved, *self._shifts.values()])))
        self.state_size = sum(variable.array.size for variable in self.layout)
        self._inputs = list(dict.fromkeys([*self._shifts, *self._discretisation.inputs.variables]))
        self._variables = list(dict.fromkeys([*self._solved, *self._inputs]))
        may_be_chaotic = scheme.case.flow and convects(scheme.case) and not scheme.case.time.steady
        self._growth = AdjointGrowth(self._discretisation) if may_be_chaotic else None
        self._programs: dict[tuple[AnyStage, ...], Program] = {}

    @property
    def steps(self) -> int:
        return self.beats * self._beat

    def in_last_beat(self, step: int) -> int:
        return step - self.steps + self._beat

    def advance(self, step: int, before: Array) -> Array:
        self._load(step, before, before)
        try:
            self._program(step).forward(step)
        except SolveError as error:
            raise SolveError(self._explain(step, error)) from None
        after = np.concatenate([variable.array for variable in self.layout])
        for variable in self._solved:
            variable.source = after
        return after

    def cost(self, step: int, after: Array) -> Array:
        self.show(step, after)
        return self._cost.values(self.in_last_beat(step))

    def tangent(self, step: int, before: Pair, after: Array) -> Array:
        self._load(step, before[0], after)
        self._load_tangents(step, before[1], before[1])
        self._differentiated(step).tangent(step)
        self._cost.note_tangent(self.in_last_beat(step))
        return np.concatenate([variable.tangent.array for variable in self.layout])

    def curvature(self, step: int, after: Pair) -> float:
        self.show(step, after[0])
        self._load_tangents(step, None, after[1])
        for variable in self._variables:
            variable.second_adjoint[:] = 0
        self._cost.add_curvature(self.in_last_beat(step))
        local = sum(
            variable.second_adjoint @ variable.tangent.array for variable in self._variables
        )
        spanning = self._cost.spanning_curvature(self.in_last_beat(step))
        return self._discretisation.domain.comm.allreduce(local) + spanning

    def adjoint(self, step: int, before: Array, after: Array, costate: Array) -> Array:
        self._load(step, before, after)
        for variable in self._variables:
            variable.adjoint[:] = 0
        self._cost.add_gradient(self.in_last_beat(step))
        self._watch_growth(step, costate)
        for variable in self._shifts.values():
            variable.adjoint += costate[self.layout[variable]]
        self._differentiated(step).adjoint(step)
        self._controls.collect(self._in_beat(step))
        return self._end_reverse("adjoint")

    def second_adjoint(
        self, step: int, before: Pair, after: Pair, costate: Pair, gauss_newton: bool
    ) -> Pair:
        self._load(step, before[0], after[0])
        first = costate[0] if gauss_newton else self.adjoint(step, before[0], after[0], costate[0])
        self._load_tangents(step, before[1], after[1])
        for variable in self._variables:
            variable.second_adjoint[:] = (
                costate[1][self.layout[variable]] if variable in self.layout else 0
            )
        self._cost.add_curvature(self.in_last_beat(step))
        self._cost.add_spanning_curvature(self.in_last_beat(step), gauss_newton)
        self._differentiated(step).second_adjoint(step, gauss_newton)
        self._controls.collect(self._in_beat(step), second=True)
        return first, self._end_reverse("second_adjoint")

    def show(self, step: int, state: Array) -> None:
        """Set the fields, the controls and the time to those at the end of a step."""
        self._discretisation.workspace.clock.set(
            self._discretisation.case.time.at(self._in_beat(step))
        )
        self._controls.load(self._in_beat(step))
        for variable in self._solved:
            variable.set(state[self.layout[variable]], state)

    def _in_beat(self, step: int) -> int:
        return step_in_beat(self._discretisation.case.time, step)

    def _load(self, step: int, before: Array, after: Array) -> None:
        self.show(step, after)
        for older, newer in self._shifts.items():
            older.set(before[self.layout[newer]], before)

    def _load_tangents(self, step: int, before: Array | None, after: Array) -> None:
        self._controls.load(self._in_beat(step), tangent=True)
        for variable in self._solved:
            variable.tangent.set(after[self.layout[variable]])
        if before is not None:
            for older, newer in self._shifts.items():
                older.tangent.set(before[self.layout[newer]])

    def _watch_growth(self, step: int, costate: Array) -> None:
        if not self._growth:
            return
        if step == self.steps:
            self._growth.begin()
        self._growth.note(costate[self.layout[self._discretisation.fields["velocity"]]])
        if step == self.held and (found := self._growth.conclude()):
            self.iterations.doubts.add(found[0], "adjoint", found[1])

    def _end_reverse(self, kind: str) -> Array:
        costate = np.zeros(self.state_size)
        for older, newer in self._shifts.items():
            costate[self.layout[newer]] = getattr(older, kind)
        return costate

    def _differentiated(self, step: int) -> Program:
        return self._running(()) if step and step == self.held else self._program(step)

    def _program(self, step: int) -> Program:
        return self._running(self.scheme.stages(step))

    def _running(self, stages: tuple[AnyStage, ...]) -> Program:
        if stages not in self._programs:
            discretisation = self._discretisation
            self._programs[stages] = Program(
                discretisation.workspace,
                stages,
                self._inputs,
                discretisation.case.solver,
                self.iterations,
            )
        return self._programs[stages]

    def _explain(self, step: int, error: SolveError) -> str:
        time, own = self._discretisation.case.time, self._in_beat(step)
        beat = f" of beat {(step - 1) // self._beat + 1}" if step and self.beats > 1 else ""
        if isinstance(error, InvertedError):
            return f"at t = {time.at(own):g}{beat}, {error}; let them move less, or more smoothly"
        if step == 0:
            return f"at the start, {error}; check the `initial` expressions"
        if time.steady:
            return f"{error}; check the case's expressions, refine the mesh, or solve it in time"
        return (
            f"at step {own}{beat} (t = {time.at(own):g}), {error}; check the case's expressions, "
            "shorten time.step or refine the mesh"
        )
