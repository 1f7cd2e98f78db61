"""Fields for ParaView."""

import re
from collections.abc import Callable
from pathlib import Path

import firedrake as fd

from thermoflow.core.parallel import from_root, on_root, together
from thermoflow.core.spaces import node_degree
from thermoflow.elements.problem import ElementProblem
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.grid_fields import GridFile
from thermoflow.record.outputs import Outputs

MOST_FRAMES = 50


class FieldWriter:
    """Writes a run's fields every few steps, as a collection for ParaView."""

    def __init__(self, problem: DiscreteProblem, folder: Path, first_step: int) -> None:
        """Open the collection, and drop an earlier attempt's frames from `first_step` on."""
        self._time = problem.case.time
        self._every = problem.case.output.every or -(-self._time.steps // MOST_FRAMES)
        index = folder / "fields.pvd"
        on_root(problem.comm, lambda: self._rewind(index, first_step))
        self._write: Callable[[int], None]
        if isinstance(problem, ElementProblem):
            self._write = _ElementFile(problem, index).write
        else:
            self._write = GridFile(problem, index).write

    def write(self, step: int) -> None:
        if step % self._every == 0 or step == self._time.steps:
            self._write(step)

    def _rewind(self, index: Path, first_step: int) -> None:
        index.with_suffix("").mkdir(parents=True, exist_ok=True)
        if not index.exists():
            return
        text = index.read_text()
        frames = re.finditer(r'<DataSet timestep="([^"]+)" file="[^"]+" />\n', text)
        kept = [frame[0] for frame in frames if float(frame[1]) < self._time.at(first_step)]
        if self._time.steady or not kept:
            index.unlink()
        else:
            head = text.partition("<DataSet")[0]
            index.write_text(f"{head}{''.join(kept)}</Collection>\n</VTKFile>\n")


class _ElementFile:
    """A collection of a mesh's frames, of which each rank writes a piece."""

    def __init__(self, problem: ElementProblem, index: Path) -> None:
        self._comm, self._time, self._index = problem.comm, problem.case.time, index
        # Meshes for projection are large, and quadratic cells would take eight times the room.
        linear = all(node_degree(field.space) == 1 for field in problem.variables.values())
        degree = 1 if linear and self._time.scheme == "projection" else 2
        self._file = fd.VTKFile(str(index), comm=self._comm, mode="a", target_degree=degree)
        self._fields = [variable.function for variable in problem.variables.values()]
        self._outputs = Outputs(problem.discretisation)
        self._frames = from_root(self._comm, lambda: index.read_text().count("<DataSet "))

    def write(self, step: int) -> None:
        self._file.write(*self._fields, *self._outputs(), time=self._time.at(step))
        rank = f"_{self._comm.rank}" if self._comm.size > 1 else ""
        piece = self._index.with_suffix("") / f"{self._index.stem}_{self._frames}{rank}.vtu"
        together(self._comm, lambda: _lower_version(piece))
        self._frames += 1


def _lower_version(piece: Path) -> None:
    """meshio refuses Firedrake's version 2.2. It differs from 1.0 only for curved hexahedra."""
    with piece.open("r+b") as file:
        head = file.read(200)
        file.seek(0)
        file.write(head.replace(b'version="2.2"', b'version="1.0"'))
