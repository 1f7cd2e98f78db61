"""What is kept of a forward run: the objective, the quantities, and a few frames for pictures."""

from collections.abc import Mapping

import numpy as np

from thermoflow.adjoint.stepper import Array
from thermoflow.output.pictures import Pictures
from thermoflow.output.sampler import Sampler
from thermoflow.problem.problem import Problem

# Shares of the run. Flows change fastest early on.
FRAMES = (0.1, 0.3, 0.6, 1.0)


class Recorder:
    """All that it has seen is in `arrays`, the same on every rank, so a checkpoint can hold it."""

    def __init__(self, problem: Problem, arrays: Mapping[str, Array] | None = None) -> None:
        self._problem, self._time = problem, problem.case.time
        self._sampler = Sampler(problem.domain)
        # Step 0 of a steady case is only a first guess.
        self.first_step = int(self._time.steady)
        self.times = np.array(
            [self._time.at(n) for n in range(self.first_step, self._time.steps + 1)]
        )
        self._frames = sorted({max(1, round(share * self._time.steps)) for share in FRAMES})
        self._shown = {name: v for name, v in problem.model.fields.items() if name != "pressure"}
        grid = (len(self._frames), len(self._sampler.y), len(self._sampler.x))
        self.arrays = dict(arrays or {}) or {
            "terms": np.zeros(len(problem.cost.names)),
            **{
                f"quantity_{name}": np.full(len(self.times), np.nan)
                for name in problem.case.quantities
            },
            **{
                f"field_{name}": np.full((*grid, each.space.value_size), np.nan, dtype=np.float32)
                for name, each in self._shown.items()
            },
        }

    def record(self, step: int) -> None:
        """Measure the fields, which must be those at the end of this step."""
        self.arrays["terms"] += self._problem.cost.values(step)
        for name, value in self._problem.quantities.values().items():
            self.arrays[f"quantity_{name}"][step - self.first_step] = value
        if step in self._frames:
            for name, each in self._shown.items():
                self.arrays[f"field_{name}"][self._frames.index(step)] = self._sampler(each)

    @property
    def terms(self) -> dict[str, float]:
        return dict(zip(self._problem.cost.names, self.arrays["terms"].tolist(), strict=True))

    @property
    def quantities(self) -> dict[str, Array]:
        return {name: self.arrays[f"quantity_{name}"] for name in self._problem.case.quantities}

    def pictures(self, label: str) -> Pictures:
        grid, times = self._sampler, np.array([self._time.at(step) for step in self._frames])
        fields = {name: self.arrays[f"field_{name}"] for name in self._shown}
        return Pictures(label, grid.x, grid.y, grid.z, times, fields, self.quantities)
