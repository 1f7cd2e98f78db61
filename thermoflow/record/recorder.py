"""What is kept of a forward run: the objective, the quantities, and a few frames for pictures."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from thermoflow.builder.domains import domain_of
from thermoflow.case.references import regions_used
from thermoflow.case.schema import ParsedCase
from thermoflow.case.totals import curve
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.elements.problem import ElementProblem
from thermoflow.grids.mesh.grid import Grid
from thermoflow.problem.extras import ExtraRecords
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.checks.bounds import Bounds
from thermoflow.record.checks.leaks import Leaks
from thermoflow.record.checks.long_steps import LongSteps
from thermoflow.record.checks.repetition import Repetition
from thermoflow.record.checks.resolution import Resolution
from thermoflow.record.checks.signs import Signs
from thermoflow.record.reel import Reel
from thermoflow.record.sampler import GridSampler, Sampler, widest_cut
from thermoflow.record.shaping.view import ShapedView
from thermoflow.record.target_fields import target_fields
from thermoflow.record.wall_camera import WallCamera
from thermoflow.store.checkpoints import Checkpoint
from thermoflow.store.pictures import Lines, Pictures, Plot, Slice, Wall

# Shares of the run. Flows change fastest early on.
FRAMES = (0.1, 0.3, 0.6, 1.0)
# A 1D run is shown over the whole of space and time.
FRAMES_IN_1D = 201


class Recorder:
    """All that it has seen is in `arrays`, the same on every rank, so a checkpoint can hold it.

    Given those, it goes on with their frames and planes, whatever `[output]` now says.
    Only its `extras` are shared among the ranks.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        arrays: Mapping[str, Array] | None = None,
        extras: ExtraRecords | None = None,
        view: ShapedView | None = None,
    ) -> None:
        """With a `view`, pictures are of the mesh as it is shaped there."""
        self._problem, self._time, self.view = problem, problem.case.time, view
        # Step 0 of a steady case is only a first guess.
        self.first_step = int(self._time.steady)
        self.times = np.array(
            [self._time.at(n) for n in range(self.first_step, self._time.steps + 1)]
        )
        kept, domain = dict(arrays or {}), view.domain if view else problem.domain
        self._frames = kept.get("frames", self._choose_frames(default=bool(kept))).tolist()
        self._planes = kept.get("planes", domain.bounds.mean(axis=0)) if kept else self._cuts()
        normals = (2, 1, 0) if domain.dimension == 3 else (2,)
        sampler: Any = GridSampler if isinstance(domain, Grid) else Sampler
        self._samplers = {k: sampler(domain, k, *self._planes[k : k + 1]) for k in normals}
        self._shown = dict(problem.fields)
        self._field: Callable[[str], Any] = problem.values_of
        self._camera = self._repetition = self._resolution = None
        self._checks: dict[str, Resolution | LongSteps | Leaks] = {}
        """Each under the name of the array that holds what it has seen."""
        self._lines = {normal: Lines() for normal in normals}
        if isinstance(problem, ElementProblem):
            outlined = _outlined(problem.case)
            self._lines = {k: grid.lines(outlined) for k, grid in self._samplers.items()}
            self._field = problem.variables.__getitem__
            has_walls = domain.dimension == 3 and problem.case.flow and domain.places.boundaries
            if has_walls:
                self._camera = WallCamera(problem.discretisation, view.domain if view else None)
            self._repetition = Repetition(problem.discretisation) if problem.case.repeats else None
            # A reconstruction is as smooth as its penalty makes it, on any mesh.
            if not problem.reconstructs:
                self._checks["resolution"] = self._resolution = Resolution(problem)
            self._checks["long_steps"] = LongSteps(problem)
            if problem.conditions.slip.may_turn:
                self._checks["leaks"] = Leaks(problem.discretisation)
            problem.slim_down()  # The samplers have found their points.
        self._reel = Reel(problem, self._samplers, self._shown, kept)
        self.extras = extras or ExtraRecords(problem.extras(), problem.comm)
        self.signs = Signs(problem)
        self._bounds = Bounds(problem)
        self.arrays = self._blank() | kept

    @classmethod
    def resumed(
        cls, problem: DiscreteProblem, checkpoint: Checkpoint, view: ShapedView | None = None
    ) -> "Recorder":
        """One that goes on from what a checkpoint holds. Collective."""
        extras = ExtraRecords(problem.extras(), problem.comm)
        return cls(problem, extras.restore(checkpoint), extras, view)

    @property
    def problem(self) -> DiscreteProblem:
        return self._problem

    def beside(self, problem: DiscreteProblem, view: ShapedView) -> "Recorder":
        """One for a run on another shape, with the same frames and planes."""
        return Recorder(
            problem, {"frames": np.array(self._frames), "planes": self._planes}, view=view
        )

    def anew(self) -> "Recorder":
        """One for another run of the same problem."""
        other = copy.copy(self)
        other._bounds = Bounds(self._problem)  # The bounds depend on the control.
        other.arrays = self._blank()
        other.extras = ExtraRecords(self.extras.extras, self._problem.comm)
        return other

    def record(self, step: int) -> None:
        """Measure the fields, which must be those at the end of this step."""
        self.extras.record(step)  # First, as a term that spans several steps takes its sums over.
        self.arrays["terms"] += self._problem.cost.values(step)
        for name, value in self._problem.quantities.values().items():
            self.arrays[f"quantity_{name}"][step - self.first_step] = value
        self.signs.record(step, self.arrays["signs"])
        self._bounds.record(step, self.arrays["bounds"])
        for name, check in self._checks.items():
            check.record(step, self.arrays[name])
        self.arrays["wave_speed"][0] = max(
            self._problem.wave_speed(step), *self.arrays["wave_speed"]
        )
        self._record_cycle(step)
        self._reel.record(step, self._field, self.arrays)
        if self._camera and step == self._time.steps:
            self.arrays["wall_maps"], self.arrays["surface_maps"] = self._camera.maps()
        if step in self._frames:
            frame = self._frames.index(step)
            for name in self._shown:
                field = self._field(name)
                for normal, sampler in self._samplers.items():
                    self.arrays[_key(normal, name)][frame] = sampler(field)
            if self._camera:
                self.arrays["wall_shear"][frame] = self._camera()
            if self._camera and step == self._frames[-1]:
                self.arrays["surface_shear"] = self._camera.on_surface()
        if step == self._frames[-1] == self._time.steps:
            self._record_targets()

    def recall_beat(self) -> None:
        """After a resume, see how the last beat began. Its step 0 must be shown."""
        assert self._repetition
        self._repetition.recall(self.arrays)

    @property
    def terms(self) -> dict[str, float]:
        return dict(zip(self._problem.cost.names, self.arrays["terms"].tolist(), strict=True))

    @property
    def quantities(self) -> dict[str, Array]:
        return {name: self.arrays[f"quantity_{name}"] for name in self._problem.case.series}

    @property
    def roughness(self) -> dict[str, float]:
        return self._resolution.roughness(self.arrays["resolution"]) if self._resolution else {}

    def doubts(self) -> list[Doubt]:
        too_fast = self._problem.unforeseen(self.arrays["wave_speed"].item())
        found = [Doubt("negative", text) for text in self.signs.warnings(self.arrays["signs"])]
        found += [Doubt("unstable", text) for text in too_fast]
        negative = self.signs.negative(self.arrays["signs"])
        found += self._bounds.doubts(self.arrays["bounds"], negative)
        for name, check in self._checks.items():
            found += check.doubts(self.arrays[name])
        for feature in self._problem.case.features:
            found += feature.doubts(self.quantities)
        if self._repetition:
            found += self._repetition.doubts(self.arrays)
        return found

    @property
    def constraints(self) -> dict[str, dict[str, float]]:
        """The range of each one's values, and how far that is outside its bounds."""
        found = {}
        for constraint in self._problem.constraints:
            values = constraint.gathered(self.arrays[f"constraint_{constraint.name}"])
            ends = {"lowest": float(values.min()), "highest": float(values.max())}
            found[constraint.name] = ends | {"violation": constraint.violation(values)}
            found[constraint.name]["tolerance"] = constraint.tolerance(values)
        return found

    def pictures(self, label: str) -> Pictures:
        targets = self._problem.targets() if self._frames[-1] == self._time.steps else {}
        slices = [
            Slice(
                normal,
                float(self._planes[normal]) if len(self._planes) == 3 else None,
                grid.x,
                grid.y,
                {name: self.arrays[_key(normal, name)] for name in self._shown},
                {name: grid(values)[..., 0] for name, values in targets.items()}
                | self._recorded_targets(normal),
                self._lines[normal],
            )
            for normal, grid in self._samplers.items()
        ]
        wall = None
        if self._camera:
            maps = dict(zip(self._camera.mapped, self.arrays.get("wall_maps", ()), strict=False))
            surface = self._camera.surface(*map(self.arrays.get, ("surface_shear", "surface_maps")))
            wall = Wall(self._camera.light, self.arrays["wall_shear"], maps, surface)
        times = np.array([self._time.at(step) for step in self._frames])
        return Pictures(label, times, slices, wall, self.quantities, self._plots())

    def film(self) -> Pictures | None:
        return self._reel.pictures(self.arrays, self._planes, self._lines)

    def _plots(self) -> dict[str, Plot]:
        case, series = self._problem.case, self.quantities | {"t": self.times}
        return {
            title: Plot(
                curve(case, plot.x, series) if plot.x else self.times,
                {name: curve(case, value, series) for name, value in plot.y.items()},
                plot.x_label or ("" if plot.x else "time"),
                plot.y_label,
            )
            for title, plot in case.output.plots.items()
        }

    def _record_targets(self) -> None:
        """Those on a mesh. Each compiles a kernel, so only a run with a report has them."""
        if isinstance(self._problem, ElementProblem) and self._problem.case.output.report:
            for name, target in target_fields(self._problem).items():
                for normal, sampler in self._samplers.items():
                    values = sampler(target)
                    is_number = values.shape[-1] == 1
                    self.arrays[_target_key(normal, name)] = values[..., 0] if is_number else values

    def _recorded_targets(self, normal: int) -> dict[str, Array]:
        keys = {name: _target_key(normal, name) for name in self._shown}
        return {name: self.arrays[key] for name, key in keys.items() if key in self.arrays}

    def _record_cycle(self, step: int) -> None:
        for constraint in self._problem.constraints:
            if step in constraint.steps:
                self.arrays[f"constraint_{constraint.name}"][constraint.steps.index(step)] = (
                    constraint.seen(step)
                )
        if self._repetition:
            self._repetition.record(step, self.arrays)

    def _choose_frames(self, default: bool) -> Array:
        time, times = self._time, None if default else self._problem.case.output.times
        if self._problem.domain.dimension == 1:
            return np.unique(np.linspace(0, time.steps, FRAMES_IN_1D).round()).astype(int)
        steps = np.divide(times, time.weight) if times else np.multiply(FRAMES, time.steps)
        return np.unique(steps.round().clip(self.first_step if times else 1, time.steps)).astype(
            int
        )

    def _cuts(self) -> Array:
        domain, slices = domain_of(self._problem), self._problem.case.output.slices
        if domain.dimension < 3:
            return np.zeros(2)
        chosen = {"xyz".index(name): position for name, position in slices.items()}
        if self.view:
            domain, chosen = self.view.domain, self.view.planes | chosen
        return np.array([chosen[k] if k in chosen else widest_cut(domain, k) for k in range(3)])

    def _blank(self) -> dict[str, Array]:
        shapes = {
            _key(normal, name): (len(grid.y), len(grid.x), size)
            for normal, grid in self._samplers.items()
            for name, size in self._shown.items()
        }
        if self._camera:
            shapes["wall_shear"] = self._camera.light.shape
        return {
            "frames": np.array(self._frames),
            "planes": self._planes,
            "wave_speed": np.zeros(1),
            "beat_change": np.full(1, np.nan),
            **{
                f"constraint_{c.name}": np.full(len(c.steps), np.nan)
                for c in self._problem.constraints
            },
            **self._reel.blank(),
            "signs": self.signs.blank(),
            "bounds": self._bounds.blank(),
            **{name: check.blank() for name, check in self._checks.items()},
            "terms": np.zeros(len(self._problem.cost.names)),
            **{
                f"quantity_{n}": np.full(len(self.times), np.nan) for n in self._problem.case.series
            },
            **{k: np.full((len(self._frames), *v), np.nan, np.float32) for k, v in shapes.items()},
        }


def _outlined(case: ParsedCase) -> list[str]:
    """The regions that are solid, or that its expressions name."""
    solids = (name for feature in case.features for name in feature.solids)
    return sorted({*solids, *regions_used(case)})


def _target_key(normal: int, name: str) -> str:
    return f"target_{normal}_{name}"


def _key(normal: int, name: str) -> str:
    return f"{('x_', 'y_', '')[normal]}field_{name}"
