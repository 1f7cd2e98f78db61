"""Fields for ParaView."""

import math
from collections.abc import Callable, MutableMapping
from pathlib import Path

from thermoflow.case.schema import ParsedCase
from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_root, require_shared
from thermoflow.elements.problem import ElementProblem
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.paraview.failures import explaining
from thermoflow.record.paraview.indexes import PvdIndex, SeriesIndex
from thermoflow.record.paraview.pvd import PvdGrid, PvdMesh
from thermoflow.record.paraview.vtkhdf import HdfGrid, HdfMesh, remove_frames
from thermoflow.record.peaks import record_peaks
from thermoflow.record.shaping.view import ShapedView

MOST_FRAMES = 50
MANY_FILES = 2_000
# Each format's index, and its writers for a mesh and for a grid.
_FORMATS: dict[str, tuple[Callable, Callable, Callable]] = {
    "pvd": (PvdIndex, PvdMesh, PvdGrid),
    "vtkhdf": (SeriesIndex, HdfMesh, HdfGrid),
}


class FieldWriter:
    """Writes a run's fields every few steps, as a series for ParaView."""

    def __init__(
        self,
        problem: DiscreteProblem,
        folder: Path,
        first_step: int,
        view: ShapedView | None = None,
    ) -> None:
        """Open the series, and drop an earlier attempt's frames from `first_step` on.

        With a `view`, the fields lie on the mesh as it is shaped there.
        """
        self._time, self._every = problem.case.time, _steps_between_frames(problem.case)
        self._comm = problem.comm
        index_in, for_mesh, for_grid = _FORMATS[problem.case.output.format]
        index = index_in(folder)
        on_root(problem.comm, lambda: self._rewind(folder, index.files, first_step))
        require_shared(problem.comm, index.files)
        if isinstance(problem, ElementProblem):
            self._frames = for_mesh(problem, index, view.domain if view else None)
        else:
            self._frames = for_grid(problem, index)

    def write(self, step: int, arrays: MutableMapping[str, Array] | None = None) -> None:
        """Write the step if it is a frame, and note its peaks among a recorder's `arrays`."""
        if step % self._every and step != self._time.steps:
            return
        self._frames.write(step)
        fields = self._frames.fields
        if arrays is not None and (sizes := fields.derived_sizes()):
            record_peaks(self._comm, sizes, fields.derived_points, self._time.at(step), arrays)

    def _rewind(self, folder: Path, files: Path, first_step: int) -> None:
        """The earlier attempt may have had either format."""
        steady = self._time.steady
        with explaining(files):
            files.mkdir(parents=True, exist_ok=True)
            for index in (PvdIndex(folder), SeriesIndex(folder)):
                index.rewind(-math.inf if steady else self._time.at(first_step))
            remove_frames(files, 0 if steady else first_step)


def format_hint(case: ParsedCase, ranks: int) -> str | None:
    """Advice for a job whose ranks would write thousands of files."""
    frames = math.ceil(case.time.steps / _steps_between_frames(case)) + 1
    files = frames * (ranks + 1)
    if case.output.format != "pvd" or ranks == 1 or files < MANY_FILES:
        return None
    return f'hint: the fields take {files:,} files; output.format = "vtkhdf" needs one a frame'


def _steps_between_frames(case: ParsedCase) -> int:
    return case.output.every or math.ceil(case.time.steps / MOST_FRAMES)
