"""The frames of the report's film: the fields in some planes, at many times."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.pictures import Lines, Pictures, Slice

DEFAULT_FRAMES = 24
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
        count = 0 if kept else _count_frames(problem)
        evenly = np.linspace(0, self._time.steps, count + 1)[1:].round().astype(int)
        self._steps = kept.get(_STEPS, evenly).tolist()
        chosen = ["xyz".index(axis) for axis in output.slices] or [2]
        if kept:
            chosen = [k for k in samplers if any(name.startswith(_key(k, "")) for name in kept)]
        self._samplers = {k: samplers[k] for k in samplers if k in chosen and self._steps}
        self._sizes = dict(shown)
        if len(self._samplers) > 1:  # Of the flow, several planes have room only for the speed.
            self._sizes = {n: 1 if n == "velocity" else size for n, size in shown.items()}
            if problem.case.has_pressure:
                del self._sizes["pressure"]
        if kept and self._samplers:  # Earlier releases kept only that in any plane.
            keys = {name: _key(chosen[0], name) for name in shown}
            self._sizes = {name: kept[key].shape[-1] for name, key in keys.items() if key in kept}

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
            for name, size in self._sizes.items():
                values = sampler(field(name))
                if size < values.shape[-1]:
                    values = np.linalg.norm(values, axis=-1, keepdims=True)
                arrays[_key(normal, name)][self._steps.index(step)] = values

    def pictures(
        self, arrays: Mapping[str, Array], planes: Array, lines: Mapping[int, Lines]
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
                lines=replace(lines[normal], mesh=Lines().mesh),
            )
            for normal, grid in self._samplers.items()
        ]
        return Pictures("film", np.array([*map(self._time.at, self._steps)]), slices, None, {})


def _count_frames(problem: DiscreteProblem) -> int:
    output, time = problem.case.output, problem.case.time
    if problem.domain.dimension == 1:
        return 0
    if output.film is not None:
        return min(output.film, time.steps)
    # A reconstruction from images is shown beside those.
    wanted = output.report and time.steps > 1 and not (time.steady or problem.reconstructs)
    return min(DEFAULT_FRAMES, time.steps) if wanted else 0


def _key(normal: int, name: str) -> str:
    return f"film_{normal}_{name}"
