"""Derivatives of a case's series by its controls."""

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.elements.goals.objective import Objective, Term
from thermoflow.elements.goals.quantities import Quantities
from thermoflow.problem.problem import DiscreteProblem


class SeriesSensitivities:
    """The run at one control, linearised. See `Sensitivities` for the methods."""

    def __init__(
        self, problem: DiscreteProblem, control: Array, quantities: Quantities, cost: Objective
    ) -> None:
        self._problem, self._control, self._cost = problem, control, cost
        self._series = [quantities.named(name) for name in problem.case.series]
        time = problem.case.time
        self._steps = range(int(time.steady), time.steps + 1)

    def values(self) -> Array:
        values = np.zeros((len(self._series), len(self._steps)))
        for step, _ in self._problem.simulate(self._control):
            if step in self._steps:
                values[:, step - self._steps.start] = [series.value() for series in self._series]
        return values

    def changes(self, direction: Array) -> tuple[Array, Array]:
        problem, sweeps = self._problem, self._problem.sweeps
        problem.terms(self._control)
        problem.controls.assign(direction, tangent=True)
        slopes, state = np.zeros((len(self._series), len(self._steps))), np.zeros(0)
        earlier_beats = sweeps.stepper.steps - self._steps[-1]
        for taken, (_, tangent) in sweeps.tangents():
            state, step = tangent, taken - earlier_beats
            if step in self._steps:
                with np.errstate(invalid="ignore"):  # A series may have no value, as 0 / 0 at rest.
                    own = [series.local_slope() for series in self._series]
                slopes[:, step - self._steps.start] = own
        return problem.comm.allreduce(slopes), state

    def gradient(self, weights: Array) -> Array:
        problem = self._problem
        problem.terms(self._control)
        terms: dict[int, list[tuple[Term, float]]] = {}
        for index, column in np.argwhere(weights):
            weighted = (self._series[index], float(weights[index, column]))
            terms.setdefault(self._steps[column], []).append(weighted)
        problem.controls.begin_collecting()
        self._cost.stand_ins = terms
        try:
            problem.sweeps.adjoint()
        finally:
            self._cost.stand_ins = None
        return problem.controls.collected()
