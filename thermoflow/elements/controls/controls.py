"""The controls of a case as the variables of its forms."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from firedrake.petsc import PETSc

from thermoflow.case.sections.shape import SHAPE
from thermoflow.case.timing.time_basis import Levels
from thermoflow.core.arrays import Array
from thermoflow.elements.controls.control import ElementControl
from thermoflow.elements.controls.matern import MaternCorrelation
from thermoflow.elements.controls.metric import Metric
from thermoflow.elements.controls.shape.control import ShapeControl
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.problem.controls import Controls
from thermoflow.problem.priors.correlations import SingleNode, SpaceCorrelation
from thermoflow.problem.priors.gaussian import GaussianPrior


class ControlView(NamedTuple):
    """A variable that shows a control, or its deviation from its prior."""

    control: ElementControl
    variable: Variable
    levels_at: Callable[[int], Levels]
    deviates: bool


class Projection(Protocol):
    """The map onto the controls that meet some linear constraints."""

    def project(self, vector: Array, affine: bool = True) -> Array: ...

    def project_derivative(self, derivative: Array) -> Array: ...


class ElementControls(Controls[ElementControl]):
    """All controls of a case, which it loads into their variables step by step."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.shape = ShapeControl(discretisation) if discretisation.shape else None
        self.shapes_mesh = self.shape is not None
        controls = [
            self.shape if self.shape and name == SHAPE else ElementControl(discretisation, name)
            for name in sorted(discretisation.inputs.controls)
        ]
        self._projection: Projection | None = None
        self._metrics = {control: Metric(discretisation, control) for control in controls}
        super().__init__(discretisation.domain.comm, controls)
        others = [control for control in self if control is not self.shape]
        self._views = [view for control in others for view in _views(discretisation, control)]
        self._values: dict[bool, dict[ElementControl, Array]] = {}
        self._deviations: dict[ElementControl, Array] = {}
        self._sums: dict[bool, dict[ElementControl, Array]] = {}
        self._loaded: dict[Variable, object] = {}
        self.priors = {c.name: _prior(discretisation, c) for c in self if c.settings.deviation}
        for name, prior in self.priors.items():
            lower, upper = (self.split(bound)[self[name]] for bound in (self.lower, self.upper))
            lower[:] = np.clip(prior.lowest, lower, upper)
        if self.shape:
            for bound, limit in zip((self.lower, self.upper), self.shape.limits, strict=True):
                self.split(bound)[self.shape][:] = limit.reshape(self.shape.shape)

    @property
    def variables(self) -> list[Variable]:
        shown = [view.variable for view in self._views]
        return [*shown, self.shape.variable] if self.shape else shown

    def confine(self, projection: Projection) -> None:
        """To some linear equalities."""
        self._projection = projection
        self.initial = self.admissible(self.initial)

    def admissible(self, vector: Array) -> Array:
        """It keeps to the bounds and the equalities, and has no divergence where it must not."""
        return self.clip(self.projected(vector, affine=True))

    def effective(self, vector: Array) -> Array:
        if not self.shape:
            return vector
        parts = self.split(vector)
        return self.join(parts | {self.shape: self.shape.effective(parts[self.shape])})

    def gradient_norm(self, control: Array, gradient: Array) -> float:
        """A shape's part is measured in its own metric. At a tip its L2 norm has no limit."""
        if not self.shape:
            return super().gradient_norm(control, gradient)
        slope = gradient * self.free(control, gradient) / self.mass**0.5
        parts = self.split(slope)
        ascent = self.join(parts | {self.shape: self.shape.smooth(parts[self.shape])})
        return max(self.dot(slope, ascent), 0.0) ** 0.5

    def smooth(self, scaled: Array, length: float) -> Array:
        def smoothed(control: ElementControl, values: Array) -> Array:
            if isinstance(control, ShapeControl):
                return control.smooth(values)
            return self._metrics[control].smooth(values, length)

        scaled = self.join({c: smoothed(c, values) for c, values in self.split(scaled).items()})
        if not self._projection:
            return scaled
        return self.mass**0.5 * self._projection.project(scaled / self.mass**0.5, affine=False)

    def divergence(self, control: ElementControl) -> PETSc.Mat:
        return self._metrics[control].divergence

    def assign(self, vector: Array, tangent: bool = False) -> None:
        vector = self.projected(vector, affine=not tangent)
        self._values[tangent] = self._shared(vector)
        if not tangent:
            plain = self._values[False]
            self._deviations = plain if self.prior is None else self._shared(vector - self.prior)
        self._loaded.clear()
        if self.shape:
            self.shape.assign(self.split(vector)[self.shape], tangent)

    def assigned(self, control: ElementControl, tangent: bool = False) -> Array:
        """This rank's own values of a control, or of the direction."""
        return self._values[tangent][control][:, : control.shape[1]]

    def load(self, step: int, tangent: bool = False) -> None:
        if self.shape:
            self.shape.load(tangent)
        for control, primal, levels_at, deviates in self._views:
            values, levels = self._values[tangent][control], levels_at(step)
            if deviates and not tangent:
                values = self._deviations[control]
            variable = primal.tangent if tangent else primal
            # An unchanged variable keeps the matrices that depend on it.
            if self._loaded.get(variable) != levels:
                now = sum((weight * values[level] for level, weight in levels), np.zeros(1))
                variable.set(control.spread(now))
                self._loaded[variable] = levels

    def begin_collecting(self) -> None:
        self._sums = {
            second: {
                control: np.zeros_like(values) for control, values in self._values[False].items()
            }
            for second in (False, True)
        }
        if self.shape:
            self.shape.begin_collecting()

    def collect(self, step: int, second: bool = False) -> None:
        if self.shape:
            self.shape.collect(second)
        for control, variable, levels_at, _ in self._views:
            share = control.restrict(variable.second_adjoint if second else variable.adjoint)
            for level, weight in levels_at(step):
                self._sums[second][control][level] += weight * share

    def add_derivative(self, control: ElementControl, own: Array, second: bool = False) -> None:
        """Add to what is being collected, at this rank's own values."""
        self._sums[second][control][:, : control.shape[1]] += own

    def collected(self, second: bool = False) -> Array:
        sums, self._sums = self._sums[second], {}
        parts = {c: self._metrics[c].project_derivative(self._owned(c, sums[c])) for c in self}
        if self.shape:
            parts[self.shape] = self.shape.collected(second)
        joined = self.join(parts)
        return self._projection.project_derivative(joined) if self._projection else joined

    def projected(self, vector: Array, affine: bool) -> Array:
        """The nearest vector that meets the equalities, or without `affine` such a direction."""
        vector = self.join({c: self._metrics[c].project(v) for c, v in self.split(vector).items()})
        return self._projection.project(vector, affine) if self._projection else vector


def _prior(discretisation: Discretisation, control: ElementControl) -> GaussianPrior:
    domain = discretisation.domain
    in_space: SpaceCorrelation = SingleNode(len(control.nodes))
    if not control.uniform:
        in_space = MaternCorrelation(domain, control)
    periodic = discretisation.case.repeats and control.settings.time != "pairs"
    return GaussianPrior(control, domain.comm, in_space, periodic)


def _views(discretisation: Discretisation, control: ElementControl) -> Iterator[ControlView]:
    penalised = discretisation.inputs.penalised[control.name]
    yield ControlView(control, control.variable, control.basis.at, False)
    if mean := discretisation.inputs.control_means.get(control.name):
        yield ControlView(control, mean, control.basis.mean_at, False)
    if start := discretisation.inputs.control_starts.get(control.name):
        yield ControlView(control, start, lambda step: control.basis.at(0), False)
    if penalised.deviation is not control.variable:
        yield ControlView(control, penalised.deviation, control.basis.at, True)
    if penalised.rate:
        yield ControlView(control, penalised.rate, control.basis.rate_at, True)
