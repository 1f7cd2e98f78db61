"""One control: its nodes in space, its levels in time, and its L2 metric."""

from bisect import bisect_left
from collections import defaultdict
from functools import cached_property

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from thermoflow.adjoint.stepper import Array
from thermoflow.case.expression import Expression, ExpressionError
from thermoflow.case.references import names_used
from thermoflow.parallel import on_all
from thermoflow.physics.scalar_expression import ScalarExpression
from thermoflow.problem.ordering import node_coordinates, number_nodes
from thermoflow.schemes.model import Model
from thermoflow.schemes.nodal import NodalValues, nodal_weights
from thermoflow.schemes.stage import Constraint

Levels = tuple[tuple[int, float], ...]


class Control:
    """Its values on a rank are an array over (level, node, component).

    A uniform control has one node, which rank 0 owns.
    """

    def __init__(self, model: Model, name: str) -> None:
        self.name, self.settings = name, model.case.controls[name]
        self.variable = model.controls[name]
        self.uniform = not self.settings.on
        self.vector = bool(self.variable.function.ufl_shape)
        self._model, self._comm, self._time = model, model.domain.comm, model.case.time
        self._basis = "constant" if self._time.steady else self.settings.time
        self._knots = self._basis if isinstance(self._basis, int) else 0
        self.times, durations = self._levels()
        self.nodes, sizes = self._nodes()
        self.shape = (len(durations), len(self.nodes), self.variable.space.value_size)
        self.node_count: int = self._comm.allreduce(len(self.nodes))
        self.mass = np.broadcast_to(durations[:, None, None] * sizes[:, None], self.shape)
        self.sizes, self.pinned = sizes, np.zeros(len(self.nodes), dtype=bool)
        if self.settings.zero_on:
            measure = model.domain.nodal_measure(self.settings.zero_on, self.node_space)
            self.pinned = nodal_weights(self.node_space, measure)[self.nodes] > 0

    @property
    def node_space(self) -> fd.FunctionSpace:
        """The space of one component."""
        return self._model.space((), self.settings.element)

    def levels_at(self, step: int) -> Levels:
        """The levels that make up the value at a step, with their weights."""
        if self._basis == "constant":
            return ((0, 1.0),)
        if self._basis == "steps":
            return ((max(step, 1) - 1, 1.0),)
        if self._basis == "pairs":
            return ((bisect_left(self._model.restarts, max(step, 1)) - 1, 1.0),)
        position = step * (self._knots - 1) / self._time.steps
        left = min(int(position), self._knots - 2)
        return (left, left + 1 - position), (left + 1, position - left)

    def rate_levels_at(self, step: int) -> Levels:
        """Likewise for its change over the step, per unit of time."""
        return self._over_step(step, 1 / self._time.weight, -1 / self._time.weight)

    def mean_levels_at(self, step: int) -> Levels:
        return self._over_step(step, 0.5, 0.5)

    def sample(self, expression: Expression) -> Array:
        """An expression of position and time at the nodes. A number stands for every component."""
        value = self._model.translator()(expression, None)
        wanted = self.variable.function.ufl_shape
        if wanted and not value.ufl_shape:
            value = fd.as_vector([value] * wanted[0])
        if value.ufl_shape != wanted:
            what = f"a vector of {wanted[0]}" if wanted else "a number"
            raise ExpressionError(f"expected {what}, as controls.{self.name}.initial is")
        if self.uniform:
            components = [ScalarExpression(each) for each in (value if wanted else [value])]
        else:
            measure = self._model.domain.nodal_measure(self.settings.on, self.node_space)
            constraint = Constraint(self.variable, value, measure)
            nodal = NodalValues(self._model.workspace, constraint, slice(None))
        timed = "t" in names_used(self._model.case, expression)
        values = np.zeros(self.shape)
        for level, time in enumerate([0.0] if self.times is None or not timed else self.times):
            self._model.workspace.clock.set(time)
            if self.uniform:
                values[level:] = [each() for each in components]
            else:
                everywhere = np.zeros_like(self.variable.array)
                nodal.add_to(everywhere, tangent=False)
                values[level if timed else slice(None)] = self._own(everywhere)
        if not on_all(self._comm, np.isfinite(values).all()):
            raise ExpressionError("its value is not finite at every node and time")
        return values

    def spread(self, values: Array) -> Array:
        """The variable's array, from the values at one time. All ranks must know uniform ones."""
        everywhere = np.zeros_like(self.variable.array).reshape(-1, self.shape[2])
        everywhere[slice(None) if self.uniform else self.nodes] = values
        return everywhere.ravel()

    def restrict(self, everywhere: Array) -> Array:
        """The transpose of `spread`. For a uniform control it is this rank's share of a sum."""
        if self.uniform:
            return everywhere.reshape(-1, self.shape[2]).sum(axis=0)
        return self._own(everywhere)

    @cached_property
    def coordinates(self) -> Array:
        if self.uniform:
            return np.zeros((len(self.nodes), self._model.domain.dimension))
        return node_coordinates(self.variable.space)[self.nodes]

    @cached_property
    def node_numbers(self) -> NDArray[np.int64]:
        return number_nodes(self._model.domain, self.coordinates)

    def _over_step(self, step: int, at_end: float, at_start: float) -> Levels:
        weights: dict[int, float] = defaultdict(float)
        for moment, factor in ((step, at_end), (max(step - 1, 0), at_start)):
            for level, weight in self.levels_at(moment):
                weights[level] += factor * weight
        return tuple(weights.items())

    def _own(self, everywhere: Array) -> Array:
        return everywhere.reshape(-1, self.shape[2])[self.nodes]

    def _levels(self) -> tuple[Array | None, Array]:
        """The time of each level, if it has one, and the time for which it stands."""
        steps, step = self._time.steps, self._time.weight
        if self._basis == "constant":
            return None, np.array([steps * step])
        if self._basis == "steps":
            return step * np.arange(1.0, steps + 1), np.full(steps, step)
        if self._basis == "pairs":
            starts = self._model.restarts
            return step * np.array(starts, dtype=float), step * np.diff([*starts, steps])
        durations = np.full(self._knots, steps * step / (self._knots - 1))
        durations[[0, -1]] /= 2
        return np.linspace(0, steps * step, self._knots), durations

    def _nodes(self) -> tuple[NDArray[np.int64], Array]:
        """The owned nodes, and the length, area or volume for which each stands.

        That is the mass matrix's diagonal, scaled to the right total. Its row sums will not do:
        for quadratic elements they are zero or negative at the vertices.
        """
        if self.uniform:
            count = int(self._comm.rank == 0)
            return np.arange(count), np.ones(count)
        space, measure = self.node_space, self._model.domain.measure(self.settings.on, 4)
        mass = fd.TrialFunction(space) * fd.TestFunction(space) * measure
        diagonal = fd.assemble(mass, diagonal=True).dat.data_ro
        largest = self._comm.allreduce(diagonal.max(initial=0), op=max)
        nodes = np.flatnonzero(diagonal > 1e-20 * largest)
        scale = fd.assemble(1 * measure) / self._comm.allreduce(diagonal.sum())
        return nodes, scale * diagonal[nodes]
