"""Frames in the format VTKHDF: one file for each, whatever the number of ranks."""

import re
from pathlib import Path

import h5py
import numpy as np

from thermoflow.core.exchange import Stretches
from thermoflow.core.parallel import on_root
from thermoflow.elements.problem import ElementProblem
from thermoflow.geometry.domain import Domain
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.paraview.cells import VtkCells
from thermoflow.record.paraview.grid_fields import GridFields
from thermoflow.record.paraview.indexes import FrameIndex
from thermoflow.record.paraview.mesh_fields import MeshFields
from thermoflow.record.paraview.shared_file import write_shared


class HdfMesh:
    """A mesh's frames, as unstructured grids with a partition for each rank.

    The mesh is stored with this attempt's first frame, in a file to which the frames link.
    """

    def __init__(self, problem: ElementProblem, index: FrameIndex, shaped: Domain | None) -> None:
        self._comm, self._time, self._index = problem.comm, problem.case.time, index
        self.fields = MeshFields(problem, shaped)
        self._cells: VtkCells | None = None
        self._links: dict[str, h5py.ExternalLink] = {}

    def write(self, step: int) -> None:
        functions = self.fields()
        if self._cells is None:
            # VTK reads one partition as another type of data than several. A series must keep its
            # type, even if its run was resumed on another number of ranks.
            partitions = 2 if self._comm.size == 1 else 1
            self._cells = VtkCells(functions, self.fields.degree, partitions)
            mesh, geometry = self._index.files / f"mesh_{step}.h5", self._cells.geometry()
            write_shared(self._comm, mesh, geometry)
            self._links = {name: h5py.ExternalLink(mesh.name, name) for name in geometry}
        arrays = {f"VTKHDF/PointData/{f.name()}": self._cells.values(f) for f in functions}
        frame = _frame(self._index, step)
        write_shared(self._comm, frame, arrays, self._describe)
        on_root(self._comm, lambda: self._index.add(self._time.at(step), frame))

    def _describe(self, file: h5py.File) -> None:
        _root(file, "UnstructuredGrid").update(self._links)


class HdfGrid:
    """A grid's frames, as whole images. Ranks trade their boxes for stretches of the file."""

    def __init__(self, problem: DiscreteProblem, index: FrameIndex) -> None:
        self._comm, self._time, self._index = problem.comm, problem.case.time, index
        self.fields = GridFields(problem)
        self._stretches = Stretches.even(self._comm, int(self.fields.grid.counts.prod()))

    def write(self, step: int) -> None:
        grid, boxes = self.fields.grid, self.fields()
        lines = np.ix_(*map(np.arange, grid.first, grid.first + grid.box.shape))
        numbers = np.ravel_multi_index(lines, tuple(grid.counts), order="F").ravel(order="F")
        rows = self._stretches.place(np.column_stack([*boxes.values()]), numbers)
        arrays = {f"VTKHDF/CellData/{name}": own for name, own in zip(boxes, rows.T, strict=True)}
        frame = _frame(self._index, step)
        write_shared(self._comm, frame, arrays, self._describe, shape=tuple(grid.counts[::-1]))
        on_root(self._comm, lambda: self._index.add(self._time.at(step), frame))

    def _describe(self, file: h5py.File) -> None:
        attributes = _root(file, "ImageData").attrs
        attributes["WholeExtent"] = self.fields.whole_extent
        attributes["Origin"] = self.fields.origin
        attributes["Spacing"] = self.fields.spacing
        attributes["Direction"] = np.eye(3).ravel()


def remove_frames(folder: Path, first_step: int) -> None:
    """Remove the frames and meshes from some step on, and any that a kill has left unfinished."""
    for path in folder.iterdir():
        whole = re.fullmatch(r"fields_(\d+)\.vtkhdf|mesh_(\d+)\.h5", path.name)
        if path.match(".*.partial") or (whole and int(whole[1] or whole[2]) >= first_step):
            path.unlink()


def _frame(index: FrameIndex, step: int) -> Path:
    return index.files / f"fields_{step}.vtkhdf"


def _root(file: h5py.File, kind: str) -> h5py.Group:
    root = file["VTKHDF"]
    root.attrs["Version"] = [1, 0]
    root.attrs["Type"] = np.bytes_(kind)  # VTK reads only strings of a fixed length.
    return root
