"""What a run is given: the time, the data and the controls, as symbols for its forms."""

from collections.abc import Callable, Mapping
from functools import cached_property

import firedrake as fd
import ufl
from ufl.classes import Expr

from thermoflow.case.data.recording import Recording
from thermoflow.case.loader import CaseFile
from thermoflow.case.references import names_used
from thermoflow.case.sections.shape import SHAPE
from thermoflow.case.timing.moments import restart_steps
from thermoflow.case.timing.signals import Signal, signals
from thermoflow.core.arrays import Array
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.penalised import Penalised
from thermoflow.elements.model.spaces import Spaces, function_with

Series = Callable[[float], Array | float]
"""The values of some data on this rank's nodes, at any time."""


class Inputs:
    """The time and the data follow the workspace's clock. The stepper loads the controls."""

    def __init__(
        self,
        source: CaseFile,
        workspace: Workspace,
        spaces: Spaces,
        recordings: Mapping[str, Recording],
    ) -> None:
        self._case, self._workspace, self._spaces = source.case, workspace, spaces
        self._signals = signals(source.case, source.waveforms)
        clock = workspace.clock
        self.signals = {name: clock.signal(signal) for name, signal in self._signals.items()}
        """The functions of time alone, and `t` itself."""
        self.signals["t"] = clock.constant
        self._series = {name: _series(data, spaces) for name, data in recordings.items()}
        self._maps = {name: self._follow(*series) for name, series in self._series.items()}
        self.restarts = restart_steps(source.case, source.frames)
        """The steps after which the velocity takes its initial value anew."""
        self.controls: dict[str, Variable] = {}
        self.control_means: dict[str, Variable] = {}
        """For Crank-Nicolson: the mean over a step of each control that changes in time."""
        self.control_starts: dict[str, Variable] = {}
        """For renewed scalars: the value as a beat begins of each control that they start from."""
        self.penalised: dict[str, Penalised] = {}

    def add_control(self, name: str, shape: tuple[int, ...]) -> None:
        case, variable, control = self._case, self._workspace.variable, self._case.controls[name]
        space = self._spaces(shape, control.element if control.on else "uniform")
        if case.shape and name == SHAPE:  # Whatever its values are, forms see the mesh's vertices.
            space = self._spaces((space.mesh().geometric_dimension,), "vertex")
        self.controls[name] = variable(space, name)
        if case.time.rule != "bdf" and control.time not in ("constant", "pairs"):
            self.control_means[name] = variable(space, f"{name}_mean")
        if any(name in names_used(case, case.scalars[scalar].initial) for scalar in case.renewed):
            self.control_starts[name] = variable(space, f"{name}_start")
        self.penalised[name] = Penalised(self._workspace, case, self.controls[name])

    @property
    def variables(self) -> list[Variable]:
        """All that follow from the controls, and so have derivatives."""
        derived = [*self.control_means.values(), *self.control_starts.values()]
        measured = [variable for part in self.penalised.values() for variable in part.inputs]
        return [*self.controls.values(), *derived, *measured]

    @property
    def at_end(self) -> dict[str, Expr]:
        """The symbols at the end of a step."""
        return self.signals | self._maps | _functions(self.controls)

    @cached_property
    def midway(self) -> dict[str, Expr]:
        """The symbols in the middle of a step."""
        clock, step = self._workspace.clock, self._case.time.weight

        def earlier(signal: Signal) -> fd.Constant:
            return clock.signal(lambda time: signal(time - step / 2))

        def mean(series: Series) -> Series:
            return lambda time: (series(max(time - step, 0)) + series(time)) / 2

        return {
            **{name: earlier(signal) for name, signal in (self._signals | {"t": float}).items()},
            **{name: self._follow(space, mean(s)) for name, (space, s) in self._series.items()},
            **_functions(self.controls | self.control_means),
        }

    @cached_property
    def at_start(self) -> dict[str, Expr]:
        """The symbols as a beat begins, for those controls that renewed scalars use."""
        symbols = {name: fd.Constant(signal(0.0)) for name, signal in self._signals.items()}
        symbols["t"] = ufl.zero()
        for name, (space, series) in self._series.items():
            symbols[name] = function_with(space, series(0.0))
        return symbols | _functions(self.control_starts)

    def _follow(self, space: fd.FunctionSpace, series: Series) -> fd.Function:
        function = fd.Function(space)

        def update(time: float) -> None:
            function.dat.data_wo.reshape(-1)[:] = series(time)

        self._workspace.clock.follow(function, update)
        return function


def _series(recording: Recording, spaces: Spaces) -> tuple[fd.FunctionSpace, Series]:
    space = spaces(recording.shape, recording.element)
    frame = recording.on(space)

    def values(time: float) -> Array | float:
        return sum(share * frame(index) for index, share in recording.levels_at(time))

    return space, values


def _functions(variables: Mapping[str, Variable]) -> dict[str, Expr]:
    return {name: variable.function for name, variable in variables.items()}
