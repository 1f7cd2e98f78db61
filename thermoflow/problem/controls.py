"""All controls of a case as one distributed vector."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from thermoflow.adjoint.stepper import Array
from thermoflow.case.expression import Expression, ExpressionError
from thermoflow.errors import CaseError
from thermoflow.parallel import on_any
from thermoflow.problem.control import Control, Levels
from thermoflow.problem.metric import Metric
from thermoflow.problem.ordering import Ordering
from thermoflow.schemes.model import Model
from thermoflow.schemes.variables import Variable


class View(NamedTuple):
    """A variable that shows a control, or its deviation from its prior."""

    control: Control
    variable: Variable
    levels_at: Callable[[int], Levels]
    deviates: bool


class Controls:
    """A vector is a flat array of this rank's values, control after control."""

    def __init__(self, model: Model) -> None:
        self.comm = model.domain.comm
        self._controls = [Control(model, name) for name in sorted(model.controls)]
        self.mass = self.join({each: each.mass for each in self})
        self.size: int = self.comm.allreduce(self.mass.size)
        self._metrics = {each: Metric(model, each) for each in self}
        self._views = [view for each in self for view in _views(model, each)]
        initial, self.lower, self.upper, prior = self._sample_settings()
        self.prior = prior if any(each.settings.prior for each in self) else None
        self.initial = self.admissible(initial)
        self._values: dict[bool, dict[Control, Array]] = {}
        self._deviations: dict[Control, Array] = {}
        self._sums: dict[bool, dict[Control, Array]] = {}
        self._loaded: dict[Variable, object] = {}

    def __iter__(self) -> Iterator[Control]:
        return iter(self._controls)

    def __getitem__(self, name: str) -> Control:
        return next(each for each in self if each.name == name)

    def join(self, parts: Mapping[Control, Array]) -> Array:
        return np.concatenate([np.zeros(0), *(parts[each].ravel() for each in self)])

    def split(self, vector: Array) -> dict[Control, Array]:
        ends = np.cumsum([math.prod(each.shape) for each in self], dtype=int)
        return {c: v.reshape(c.shape) for c, v in zip(self, np.split(vector, ends), strict=False)}

    def dot(self, first: Array, second: Array) -> float:
        return self.comm.allreduce(float(first @ second))

    def typical(self, vector: Array) -> float:
        """The root mean square."""
        return (self.dot(vector * self.mass, vector) / self.comm.allreduce(self.mass.sum())) ** 0.5

    def clip(self, vector: Array) -> Array:
        return np.clip(vector, self.lower, self.upper)

    def admissible(self, vector: Array) -> Array:
        """The nearest vector that keeps to the bounds, and has no divergence where it must not."""
        return self.clip(self._each(Metric.project, vector))

    def smooth(self, scaled: Array) -> Array:
        return self._each(Metric.smooth, scaled)

    def divergence(self, control: Control) -> PETSc.Mat:
        return self._metrics[control].divergence

    def snap(self, vector: Array) -> Array:
        """Put values that are within round-off of a bound onto it."""
        for bound in (self.lower, self.upper):
            vector = np.where(np.isclose(vector, bound, rtol=1e-13, atol=0), bound, vector)
        return self.clip(vector)

    def free(self, control: Array, gradient: Array) -> NDArray[np.bool_]:
        """Where descent is not blocked by a bound."""
        rises, falls = control < self.upper, control > self.lower
        return (rises | (gradient > 0)) & (falls | (gradient < 0)) & (rises | falls)

    def gradient_norm(self, control: Array, gradient: Array) -> float:
        """The L2 norm of the gradient where it is free."""
        return self.dot(gradient * self.free(control, gradient), gradient / self.mass) ** 0.5

    def assign(self, vector: Array, tangent: bool = False) -> None:
        """Choose the control, or the direction, for the sweeps that follow."""
        vector = self._each(Metric.project, vector)
        self._values[tangent] = self._shared(vector)
        if not tangent:
            plain = self._values[False]
            self._deviations = plain if self.prior is None else self._shared(vector - self.prior)
        self._loaded.clear()

    def load(self, step: int, tangent: bool = False) -> None:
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
            second: {each: np.zeros_like(values) for each, values in self._values[False].items()}
            for second in (False, True)
        }

    def collect(self, step: int, second: bool = False) -> None:
        for control, variable, levels_at, _ in self._views:
            share = control.restrict(variable.second_adjoint if second else variable.adjoint)
            for level, weight in levels_at(step):
                self._sums[second][control][level] += weight * share

    def collected(self, second: bool = False) -> Array:
        """The gradient, or the Hessian product: partial derivatives, without the metric."""
        sums, self._sums = self._sums[second], {}
        for control in self:
            if control.uniform:
                sums[control] = self.comm.allreduce(sums[control])[:, : control.shape[1]]
        return self.join({c: self._metrics[c].project_derivative(sums[c]) for c in self})

    @cached_property
    def ordering(self) -> Ordering:
        return Ordering(self.comm, [(c.shape[0], c.node_numbers, c.shape[2]) for c in self])

    def _shared(self, vector: Array) -> dict[Control, Array]:
        return {c: self.comm.bcast(v) if c.uniform else v for c, v in self.split(vector).items()}

    def _each(self, operation: Callable[[Metric, Array], Array], vector: Array) -> Array:
        return self.join({c: operation(self._metrics[c], v) for c, v in self.split(vector).items()})

    def _sample_settings(self) -> tuple[Array, Array, Array, Array]:
        problems = []

        def sample(control: Control, key: str, default: float) -> Array:
            expression: Expression | None = getattr(control.settings, key)
            try:
                if expression is not None:
                    return control.sample(expression)
            except ExpressionError as error:
                problems.append(f"controls.{control.name}.{key}: {error}")
            return np.full(control.shape, default)

        defaults = {"initial": 0.0, "lower": -np.inf, "upper": np.inf, "prior": 0.0}
        initial, lower, upper, prior = (
            {each: sample(each, key, default) for each in self} for key, default in defaults.items()
        )
        for each in self:
            if on_any(self.comm, (lower[each] > upper[each]).any()):
                problems.append(
                    f"controls.{each.name}.lower: it exceeds `upper`; swap or widen them"
                )
            lower[each][:, each.pinned] = upper[each][:, each.pinned] = 0
        if problems:
            raise CaseError(*problems)
        return self.join(initial), self.join(lower), self.join(upper), self.join(prior)


def _views(model: Model, control: Control) -> Iterator[View]:
    penalised = model.penalised[control.name]
    yield View(control, control.variable, control.levels_at, False)
    if mean := model.control_means.get(control.name):
        yield View(control, mean, control.mean_levels_at, False)
    if penalised.deviation is not control.variable:
        yield View(control, penalised.deviation, control.levels_at, True)
    if penalised.rate:
        yield View(control, penalised.rate, control.rate_levels_at, True)
