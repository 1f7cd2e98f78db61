"""When a shape's mesh is made anew, and the record of that. Every method is collective."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from thermoflow.builder.shaping import (
    NewMesh,
    distortion_at,
    is_rejection,
    is_sound,
    shape_of,
    shaped_domain,
)
from thermoflow.case.sections.shape import DISTORTION
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import InputError
from thermoflow.core.parallel import from_root, on_root
from thermoflow.geometry.plex import save_plex
from thermoflow.geometry.shaped.distortion import Distortion
from thermoflow.geometry.shaped.remeshing import obstacle, remeshed
from thermoflow.optimize.minimize import StalledError
from thermoflow.optimize.state import Iteration, OptimizerState
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.folder import replacing

# A cell that keeps less of its volume leaves the next step little room, as 0.1 is rejected.
SQUEEZED = 0.2
# A search that stalls at rejected shapes gets a new mesh if a cell keeps less than this.
CRAMPED = 0.5
# After a failure, the cells must lose so much more before the next attempt.
WORSE = 0.6
# The two checkpoints that are kept may lie on two meshes, while a third is being tried.
KEPT_MESHES = 3
# As a share of what the search has gained.
NOTABLE_JUMP = 0.25
MOST_HALVINGS = 8
# Gives a vector of a problem as one of another, whose mesh has the shape of the last control.
CarryOver = Callable[[DiscreteProblem, Array, DiscreteProblem, Array], Array]


@dataclass(frozen=True)
class Remesh:
    """A change of mesh, as the summary lists it."""

    iteration: int
    quality: float
    """The least share of its quality that a cell of the old mesh had kept."""
    least_volume: float
    """The same of its volume."""
    objective_before: float
    objective_after: float
    """Both are without the penalty on distortion."""
    cells: int
    worst_quality: float
    """The lowest mean ratio of the new mesh's cells."""


class Remesher:
    """It saves its meshes in a folder, beside the checkpoints that refer to them."""

    def __init__(self, folder: Path, carry: CarryOver, warn: Callable[[Doubt], None]) -> None:
        self._folder, self.carry, self._warn = folder, carry, warn
        self.done: list[Remesh] = []
        self.attempts = 0
        self.mesh: NewMesh | None = None
        """The one in use, if it is not the case's own."""
        self._digest, self._bar, self._failed_at = "", 1.0, -1

    def is_due(
        self, problem: DiscreteProblem, state: OptimizerState, stall: StalledError | None
    ) -> bool:
        """Whether the cells have degraded, and a new mesh is possible and of any use."""
        keys, steps = problem.case.shape, len(state.history) - 1
        if not (
            keys and keys.remesh_quality and 0 <= steps < problem.case.optimizer.max_iterations
        ):
            return False
        kept = distortion_at(problem, state.control)
        is_tangling = stall and is_rejection(stall.failure)
        is_stuck = is_tangling and kept.volume < CRAMPED and steps != self._failed_at
        if self._health(problem, state.control) >= self._bar and not is_stuck:
            return False
        if reason := obstacle(shape_of(problem).vertices.domain, problem.case):
            cure = "confine the shape with shape.box or shape.distortion_penalty"
            self._doubt(f"the cells degrade, but cannot be made anew, as {reason}; {cure}")
        elif self.attempts >= keys.max_remeshes:
            reason = f"all {keys.max_remeshes} of shape.max_remeshes are used up"
            self._doubt(f"the cells degrade, but {reason}; raise it, and add --resume")
        return not reason

    def new_mesh(self, problem: DiscreteProblem, control: Array) -> NewMesh:
        """Mesh the shape and save that. It raises RemeshingError if Gmsh fails."""
        arrays = remeshed(shaped_domain(problem, control), problem.case)
        path = self._path(len(self.done) + 1)

        def save() -> None:
            assert arrays
            with suppress(OSError):
                self._path(len(self.done) + 1 - KEPT_MESHES).unlink()
            self._folder.mkdir(exist_ok=True)
            with replacing(path) as partial:
                save_plex(arrays, partial)

        on_root(problem.comm, save)
        return NewMesh.succeeding(problem, path)

    def succeed(
        self,
        mesh: NewMesh,
        problem: DiscreteProblem,
        kept: Distortion,
        iteration: int,
        entries: tuple[Iteration, Iteration, Iteration],
    ) -> None:
        """Note a change to a problem on a new mesh.

        The `entries` are the search's first, its last on the old mesh, and that one on the new.
        """
        self._digest = from_root(problem.comm, lambda: _digest(mesh.path))
        self.mesh, self._bar, self._failed_at = mesh, 1.0, -1
        self.attempts += 1
        facts, (first, before, after) = shape_of(problem).vertices.domain.facts, entries
        self.done.append(
            Remesh(
                iteration,
                kept.quality,
                kept.volume,
                _physical(before),
                _physical(after),
                facts.cell_count,
                facts.worst_quality,
            )
        )
        for note in facts.notes:
            self._doubt(f"the new mesh after iteration {iteration}: {note}")
        jump = _physical(after) - _physical(before)
        gain = _physical(first) - _physical(before)
        if gain > 0 and abs(jump) > NOTABLE_JUMP * gain:
            self._doubt(
                f"the new mesh after iteration {iteration} changes the objective by {jump:.3g}, "
                f"where the search had gained {gain:.3g}; the cells are too coarse to judge that "
                "gain, so refine the mesh"
            )

    def fail(
        self, problem: DiscreteProblem, state: OptimizerState, iteration: int, error: Exception
    ) -> None:
        self._bar = WORSE * min(self._bar, self._health(problem, state.control))
        self._failed_at = len(state.history) - 1
        self.attempts += 1
        self._doubt(
            f"remeshing after iteration {iteration} fails ({error}), so the search goes on with "
            "the old mesh; refine the mesh at the free walls, or raise shape.remesh_quality"
        )

    def end_stage(self, stage: int) -> None:
        self._doubt(
            f"stage {stage + 1} ends early, as its cells degrade; only the last stage's mesh is "
            "made anew, and the search goes on there"
        )

    def record(self) -> dict[str, Any]:
        """Its entry in a checkpoint."""
        entry = {"attempts": self.attempts, "bar": self._bar, "failed_at": self._failed_at}
        if not self.mesh:
            return entry
        mesh = self.mesh.record() | {"digest": self._digest}
        return entry | {"done": [*map(asdict, self.done)], "mesh": mesh}

    def restore(self, record: dict[str, Any], problem: DiscreteProblem) -> None:
        """The inverse of `record`."""
        self.attempts, self._bar = record["attempts"], record["bar"]
        self._failed_at = record["failed_at"]
        if not (mesh := record.get("mesh")):
            return
        self.done, self._digest = [Remesh(**entry) for entry in record["done"]], mesh["digest"]
        path = self._path(len(self.done))
        if from_root(problem.comm, lambda: path.is_file() and _digest(path)) != self._digest:
            raise InputError(
                f"{path}: the mesh of the checkpoint is missing or changed; restore it, or start "
                "again with --overwrite"
            )
        self.mesh = NewMesh.restore(mesh, path)

    def _health(self, problem: DiscreteProblem, control: Array) -> float:
        """It falls below 1 once a cell has lost too much of its quality or of its volume."""
        assert problem.case.shape
        kept = distortion_at(problem, control)
        return min(kept.quality / problem.case.shape.remesh_quality, kept.volume / SQUEEZED)

    def _path(self, number: int) -> Path:
        return self._folder / f"mesh-{number}.h5"

    def _doubt(self, message: str) -> None:
        self._warn(Doubt("remeshing", message))


def untangled(problem: DiscreteProblem, control: Array) -> Array:
    """A control from another mesh, with its shape halved until this mesh can take it."""
    if not problem.case.shape:
        return control
    control = control.copy()
    for _ in range(MOST_HALVINGS):
        if is_sound(problem, control):
            break
        problem.controls.split(control)[shape_of(problem)] /= 2
    return control


def _physical(entry: Iteration) -> float:
    """The objective without the penalty on distortion, which a new mesh is rid of."""
    return entry.objective - entry.terms.get(DISTORTION, 0.0)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
