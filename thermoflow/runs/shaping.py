"""What a run writes of a case's shape: its files, its walls in results.nc, and its summary."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from thermoflow.builder.shaping import distortion_at, shaped_domain
from thermoflow.case.sections.shape import ShapeSettings
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import SolveError
from thermoflow.elements.controls.shape.trials import RejectedShapeError
from thermoflow.geometry.shaped.msh import write_msh
from thermoflow.geometry.shaped.stl import write_stl
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.control_shares import with_shifts
from thermoflow.record.shaping.walls import wall_arrays, wall_sensitivity
from thermoflow.runs.run import Run
from thermoflow.store import stored_shape
from thermoflow.store.folder import replacing
from thermoflow.store.results import StoredResults

# A result is in doubt if a cell has kept less of its quality than this, and than the case asks for.
DISTORTED = ShapeSettings.model_fields["remesh_quality"].default


def record_shape(
    run: Run,
    problem: DiscreteProblem,
    control: Array,
    results: StoredResults,
    sensitivities: tuple[Array | None, Array | None] = (None, None),
) -> None:
    """Write the shape's files, and add it to the results and the summary, if there is one.

    The `sensitivities` are those on its walls at the start and at the end.
    """
    if not (keys := problem.case.shape):
        return
    try:
        kept = distortion_at(problem, control)
    except RejectedShapeError:  # The run fails for that, and says so.
        return
    end, first = shaped_domain(problem, control), run.first_problem
    write_msh(end, partial(replacing, run.folder.shape_mesh))
    write_stl(end, partial(replacing, run.folder.shape_surface))
    run.console.say(f"Shape: {run.folder.shape_mesh.resolve()}, and its surface as shape.stl")
    entry = run.summary["shape"]
    entry |= {"quality": kept.quality, "least_volume": kept.volume}
    if kept.quality < min(DISTORTED, keys.remesh_quality or DISTORTED):
        message = (
            f"the shape has left a cell with {kept.quality:.2g} of its quality, so the result may "
            "be inaccurate; confirm it on a new mesh of that shape"
        )
        run.console.warn(Doubt("distorted_mesh", message))
    results.controls = with_shifts(problem, control, results.controls)
    at_start, at_end = sensitivities
    start = shaped_domain(first, first.controls.initial)
    results.extras[stored_shape.ROLE] = {
        **wall_arrays(stored_shape.START, start, keys.on, at_start),
        **wall_arrays(stored_shape.END, end, keys.on, at_end),
        **stored_shape.remesh_count(len(entry["remeshes"])),
    }


def first_sensitivity(run: Run) -> Array | None:
    """That of the case as it is written: on its own mesh, and at its initial control."""
    first = run.first_problem
    with _unconstrained(first):
        return sensitivity(run, first, first.controls.initial)


def sensitivity(run: Run, problem: DiscreteProblem, control: Array) -> Array | None:
    """That on the free walls, if the case has those and takes gradients on its own mesh."""
    if not problem.case.shape or problem.case.surrogate:
        return None
    try:
        return wall_sensitivity(problem, control)
    except SolveError as error:
        message = f"the walls' sensitivity is missing, since a run for it fails {error}"
        run.console.warn(Doubt("no_comparison", message))
        return None


@contextmanager
def _unconstrained(problem: DiscreteProblem) -> Iterator[None]:
    """A problem as it was before the search: without multipliers, and settled at its start."""
    pulls, settled_at = [limit.pull for limit in problem.constraints], problem.settled_at
    for limit in problem.constraints:
        limit.pull = None
    problem.forget()
    problem.settled_at = None
    yield
    for limit, pull in zip(problem.constraints, pulls, strict=True):
        limit.pull = pull
    problem.forget()
    if settled_at is not None:
        problem.settle(settled_at)
