"""What all time schemes share: the start of a run, and which stages each step gets."""

from abc import ABC, abstractmethod
from functools import cached_property

from thermoflow.case.timing.cycle import phase_of_step, phases, step_in_beat
from thermoflow.elements.forms.stage import Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.levels import History
from thermoflow.elements.model.moving_mesh import MovingMesh
from thermoflow.elements.model.start import Start
from thermoflow.elements.model.step import ElementStep
from thermoflow.elements.schemes.solenoidal import solenoidal_correction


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
        self.history = History(discretisation, self.remembered(), inherited=start.earlier)
        self.mesh = MovingMesh(discretisation) if discretisation.motion else None
        self._initial = self._initial_stages()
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
        self._stages: dict[object, tuple[Stage, ...]] = {}

    @abstractmethod
    def remembered(self) -> list[str]:
        """The unknowns whose earlier values a step reads. Checkpoints rely on their order."""

    @abstractmethod
    def solves(self, step: ElementStep) -> list[Stage]:
        """The stages of one step, in order."""

    @cached_property
    def unknowns(self) -> list[Variable]:
        """All that a step solves for. Checkpoints rely on their order."""
        stages = self.stages(self.case.time.steps)
        solved = [unknown for stage in stages for unknown in stage.equations]
        return list(dict.fromkeys([*self.leading(), *solved]))

    def leading(self) -> list[Variable]:
        """The unknowns that a state lists first. The rest follow in the order of their stages."""
        return []

    def stages(self, step: int) -> tuple[Stage, ...]:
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
            solves = self.solves(ElementStep(self.discretisation, features, levels))
            self._stages[key] = (*solves, *self._for_penalties)
        if self.blends_orders:
            history.blend(kind)
        return self._stages[key]

    def _initial_stages(self) -> tuple[Stage, ...]:
        start = self.start
        values = start.stage(self.history.shifts, solenoidal_correction(self.conditions, start))
        return (self.mesh.initial_stage(start.carried), values) if self.mesh else (values,)
