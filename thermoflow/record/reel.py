"""The frames of the report's film: the speed and the scalars in some planes, at many times."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.pictures import Pictures, Slice

_STEPS = "film_steps"


class Reel:
    """It keeps its frames among a recorder's arrays, and goes on with those of a checkpoint."""

    def __init__(
        self,
        problem: DiscreteProblem,
        samplers: Mapping[int, Any],
        shown: Mapping[str, int],
        kept: Mapping[str, Array],
    ) -> None:
        output, self._time = problem.case.output, problem.case.time
        count = 0 if kept or problem.domain.dimension == 1 else min(output.film, self._time.steps)
        evenly = np.linspace(0, self._time.steps, count + 1)[1:].round().astype(int)
        self._steps = kept.get(_STEPS, evenly).tolist()
        self._sizes = {name: 1 if name == "velocity" else size for name, size in shown.items()}
        chosen = ["xyz".index(axis) for axis in output.slices] or [2]
        if kept:
            chosen = [k for k in samplers if any(name.startswith(_key(k, "")) for name in kept)]
        self._samplers = {k: samplers[k] for k in samplers if k in chosen and self._steps}

    def blank(self) -> dict[str, Array]:
        arrays = {_STEPS: np.array(self._steps)} if self._steps else {}
        for normal, grid in self._samplers.items():
            for name, size in self._sizes.items():
                shape = len(self._steps), len(grid.y), len(grid.x), size
                arrays[_key(normal, name)] = np.full(shape, np.nan, np.float32)
        return arrays

    def record(self, step: int, field: Callable[[str], Any], arrays: dict[str, Array]) -> None:
        if step not in self._steps:
            return
        for normal, sampler in self._samplers.items():
            for name in self._sizes:
                values = sampler(field(name))
                if name == "velocity":
                    values = np.linalg.norm(values, axis=-1, keepdims=True)
                arrays[_key(normal, name)][self._steps.index(step)] = values

    def pictures(
        self, arrays: Mapping[str, Array], planes: Array, regions: Mapping[int, Array]
    ) -> Pictures | None:
        if not self._steps:
            return None
        slices = [
            Slice(
                normal,
                float(planes[normal]) if len(planes) == 3 else None,
                grid.x,
                grid.y,
                {name: arrays[_key(normal, name)] for name in self._sizes},
                regions=regions.get(normal),
            )
            for normal, grid in self._samplers.items()
        ]
        return Pictures("film", np.array([*map(self._time.at, self._steps)]), slices, None, {})


def _key(normal: int, name: str) -> str:
    return f"film_{normal}_{name}"
