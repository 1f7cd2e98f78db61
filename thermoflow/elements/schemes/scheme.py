"""What all time schemes share: the start of a run, and which stages each step gets."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property

from thermoflow.case.timing.cycle import phase_of_step, phases, step_in_beat
from thermoflow.elements.forms.stage import AnyStage, Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.levels import History
from thermoflow.elements.model.moving_mesh import MovingMesh
from thermoflow.elements.model.start import Start
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.schemes.closing import accumulating_stages, closing_stages
from thermoflow.elements.schemes.flux_shifts import FluxShifts
from thermoflow.elements.schemes.solenoidal import solenoidal_correction
from thermoflow.elements.schemes.states import StateSystem


class Scheme(ABC):
    """A time scheme. A subclass says which unknowns it remembers, and what a step solves."""

    blends_orders = False
    """Whether steps of first and second order share their stages, and so their kernels and solvers.

    The price is that no matrix which holds a rate counts as constant.
    """

    def __init__(self, conditions: Conditions, start: Start) -> None:
        self.conditions, self.start = conditions, start
        self.discretisation = discretisation = conditions.discretisation
        self.case = case = discretisation.case
        self._late = [name for name, unknown in case.auxiliaries.items() if unknown.late]
        kept = [*self.remembered(), *self._late]
        self.history = History(discretisation, kept, inherited=start.earlier)
        self.states = StateSystem(discretisation)
        self._flux_shifts = FluxShifts(discretisation)
        self.mesh = MovingMesh(discretisation) if case.moves else None
        self._initial = _not_empty(self._initial_stages())
        self._for_penalties = [
            stage
            for penalised in discretisation.inputs.penalised.values()
            for stage in penalised.stages(discretisation.domain)
        ]
        # Phases in which the same features act share their stages, and so their solvers.
        self._in_force = {
            phase: tuple(feature.during(phase) is feature for feature in case.features)
            for phase in phases(case)
        }
        self._stages: dict[object, tuple[AnyStage, ...]] = {}

    @abstractmethod
    def remembered(self) -> list[str]:
        """The unknowns whose earlier values a step reads. Checkpoints rely on their order."""

    @abstractmethod
    def solves(self, step: ElementStep) -> list[Stage]:
        """The stages of one step that solve its equations, in order."""

    @cached_property
    def unknowns(self) -> list[Variable]:
        """All that a step solves for. Checkpoints rely on their order."""
        stages = self.stages(self.case.time.steps)
        solved = [unknown for stage in stages for unknown in stage.equations]
        return list(dict.fromkeys([*self.leading(), *solved]))

    def leading(self) -> list[Variable]:
        """The unknowns that a state lists first. The rest follow in the order of their stages."""
        return []

    def stages(self, step: int) -> tuple[AnyStage, ...]:
        """Those of a step that is counted over all beats, made ready to take that step.

        Like steps get the very same ones.
        """
        if step == 0:
            return self._initial
        history, kind = self.history, self.history.kind_of_step(step)
        phase = phase_of_step(self.case, step_in_beat(self.case.time, step))
        if (key := (self.blends_orders or kind, self._in_force[phase])) not in self._stages:
            levels = history.blended_levels() if self.blends_orders else history.levels(kind)
            features = self.case.features_during(phase)
            solves = self._whole_step(ElementStep(self.discretisation, features, levels))
            self._stages[key] = _not_empty([*solves, *self._for_penalties])
        if self.blends_orders:
            history.blend(kind)
        return self._stages[key]

    def _whole_step(self, step: ElementStep) -> list[AnyStage]:
        """Predict the states, solve, close the step, correct the states, and add to the means."""
        states, discretisation = self.states, self.discretisation
        stand_ins = {name: discretisation.solved_for[name].function for name in self.case.scalars}
        late = {name: step.earlier(name) for name in self._late}
        solves = self.solves(states.seen(step).solving_for(**stand_ins, **late))
        solved = {unknown for stage in solves for unknown in stage.equations}
        ending = step.at_end()
        # The means come after the measurements, which so must take them as they were.
        accumulating = accumulating_stages(self.conditions, ending)
        means = {u.name: late[u.name] for stage in accumulating for u in stage.equations}
        closing = states.seen(ending).solving_for(**means)
        return [
            *states.prediction(step),
            *solves,
            *closing_stages(self.conditions, closing),
            *self._flux_shifts.stages(closing, solves),
            *states.measuring(closing, solved),
            states.correction(step),
            *accumulating,
        ]

    def _initial_stages(self) -> tuple[AnyStage, ...]:
        start = self.start
        correction = solenoidal_correction(self.conditions, start)
        numbers, fields = start.stages(self.history.shifts, correction)
        mesh = [self.mesh.initial_stage(start.carried)] if self.mesh else []
        carried = [self.discretisation.unknowns[name] for name in start.values]
        measuring = self.states.measuring(ElementStep(self.discretisation), carried)
        return numbers, *mesh, fields, *measuring


def _not_empty(stages: Iterable[AnyStage]) -> tuple[AnyStage, ...]:
    return tuple(stage for stage in stages if stage.equations)
