"""A wall in motion, from a series of files: surfaces as scans give them, or displacements."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkCommand
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkSTLReader
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOPLY import vtkPLYReader
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

from thermoflow.core.errors import suggest
from thermoflow.geometry.arrays import Points
from thermoflow.geometry.files.parsers.stl import read_stl
from thermoflow.geometry.meshing.mesher import silence
from thermoflow.geometry.meshing.nearest import NearestPlaces

READERS: dict[str, Any] = {
    ".stl": vtkSTLReader,
    ".vtp": vtkXMLPolyDataReader,
    ".vtu": vtkXMLUnstructuredGridReader,
    ".vtk": vtkDataSetReader,
    ".ply": vtkPLYReader,
    ".obj": vtkOBJReader,
}
# A surface is drawn onto the next in turns, over each of which it is smoothed by these weights.
SMOOTHING = (30.0, 10.0, 3.0, 1.0)


class StoredShape:
    """The points and cells of one file. It raises ValueError if that cannot be used."""

    def __init__(self, path: Path) -> None:
        self.path, self._grid = path, _read(path)
        self.points: Points = vtk_to_numpy(self._grid.GetPoints().GetData()).astype(float)
        cells = self._grid.GetCells()
        self._corners = vtk_to_numpy(cells.GetConnectivityArray())
        self._starts = vtk_to_numpy(cells.GetOffsetsArray())
        if not np.isfinite(self.points).all():
            raise ValueError(f"{path.name} has points that are not finite; export it again")
        self.nearest = NearestPlaces(self._grid)

    def matches(self, other: "StoredShape") -> bool:
        """Whether the two have the same cells, so that their points correspond."""
        return len(self.points) == len(other.points) and np.array_equal(
            self._corners, other._corners
        )

    @property
    def is_solid(self) -> bool:
        return bool(self._grid.GetCell(0).GetCellDimension() == 3)

    def vectors(self, name: str) -> Points:
        data = self._grid.GetPointData()
        known = [data.GetArrayName(index) for index in range(data.GetNumberOfArrays())]
        if name not in known:
            raise ValueError(
                f"{self.path.name} has no '{name}' at its points; {suggest(name, known)}"
            )
        values = vtk_to_numpy(data.GetArray(name)).astype(float)
        if values.shape[1:] not in ((2,), (3,)) or not np.isfinite(values).all():
            raise ValueError(f"in {self.path.name}, '{name}' is no finite vector; name another")
        return np.pad(values, ((0, 0), (0, 3 - values.shape[1])))

    def laplacian(self) -> sparse.csc_array:
        """That of the graph in which the corners of each cell are joined."""
        ones = np.ones(len(self._corners))
        shape = len(self._starts) - 1, len(self.points)
        cells = sparse.csr_array((ones, self._corners, self._starts), shape=shape)
        links = (cells.T @ cells > 0).astype(float)
        return sparse.csc_array(sparse.diags_array(links.sum(axis=1)) - links)


def displacements(
    first: StoredShape, others: Sequence[Path], variable: str | None
) -> Iterator[Points]:
    """That of the first shape's points in its own file, and then in each of the others in turn."""
    moves = first.vectors(variable) if variable else np.zeros_like(first.points)
    yield moves
    for path in others:
        moves = _displacement(StoredShape(path), first, variable, moves)
        yield moves


def _displacement(
    shape: StoredShape, first: StoredShape, variable: str | None, before: Points
) -> Points:
    if shape.matches(first):
        return shape.vectors(variable) if variable else shape.points - first.points
    if variable or shape.is_solid or first.is_solid:
        raise ValueError(
            f"{shape.path.name} has other cells than {first.path.name}; export all on one mesh, or "
            "give surfaces and no `variable`"
        )
    return _drawn_onto(shape, first, before)


def _drawn_onto(target: StoredShape, first: StoredShape, moves: Points) -> Points:
    """The displacement that puts the first surface on another, from that for the one before.

    Surfaces show only the motion across them. Along them, it is taken to be as smooth as can be.
    """
    identity, laplacian = sparse.eye_array(len(moves), format="csc"), first.laplacian()
    for weight in (*SMOOTHING, 0.0):
        gaps = target.nearest(first.points + moves) @ target.points - first.points - moves
        moves = moves + splu(identity + weight * laplacian).solve(gaps)
    return moves


def _read(path: Path) -> Any:
    if (suffix := path.suffix.lower()) not in READERS:
        raise ValueError(f"{path.name} is of no kind that holds a shape; use {', '.join(READERS)}")
    if suffix == ".stl":
        try:
            read_stl(path)  # VTK would take one that is cut short for a smaller surface.
        except ValueError as error:
            raise ValueError(f"{path.name}: {error}") from None
    reader, joiner, failures = READERS[suffix](), vtkAppendFilter(), []
    reader.AddObserver(vtkCommand.ErrorEvent, lambda *_: failures.append(True))
    reader.SetFileName(str(path))
    if suffix == ".vtk":
        reader.ReadAllVectorsOn()
    joiner.SetInputConnection(reader.GetOutputPort())
    with silence():
        joiner.Update()
    if failures or not joiner.GetOutput().GetNumberOfCells():
        raise ValueError(f"{path.name} is damaged, or has no cells; export it again")
    return joiner.GetOutput()
