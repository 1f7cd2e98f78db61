"""The places on a shape that are nearest to some points."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkCommonDataModel import (
    VTK_LINE,
    VTK_TRIANGLE,
    vtkCellArray,
    vtkGenericCell,
    vtkStaticCellLocator,
    vtkUnstructuredGrid,
)

from thermoflow.geometry.arrays import Indices, Points


class NearestPlaces:
    """Called with points, it gives the matrix that takes values on the shape to those places."""

    def __init__(self, grid: Any) -> None:
        self._grid, self._locator = grid, vtkStaticCellLocator()
        self._locator.SetDataSet(grid)
        self._locator.BuildLocator()

    @classmethod
    def on_simplices(cls, points: Points, simplices: Indices) -> Self:
        """On lines or triangles in space."""
        grid, corners, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
        corners.SetData(numpy_to_vtk(points, deep=True))
        cells.SetData(simplices.shape[1], numpy_to_vtkIdTypeArray(simplices.ravel(), deep=True))
        grid.SetPoints(corners)
        grid.SetCells({2: VTK_LINE, 3: VTK_TRIANGLE}[simplices.shape[1]], cells)
        return cls(grid)

    def cells(self, points: Points) -> Indices:
        """The number of the cell that is nearest to each point."""
        place, cell, found = [0.0] * 3, vtkGenericCell(), []
        outputs: list[Any] = [reference(0), reference(0), reference(0.0)]
        for point in points.tolist():
            self._locator.FindClosestPoint(point, place, cell, *outputs)
            found.append(int(outputs[0]))
        return np.array(found, dtype=np.int64)

    def __call__(self, points: Points) -> sparse.csr_array:
        cells, cell = self._grid.GetCells(), vtkGenericCell()
        corners, starts = map(vtk_to_numpy, (cells.GetConnectivityArray(), cells.GetOffsetsArray()))
        place, within, unused = [0.0] * 3, [0.0] * 3, [0.0] * 3
        outputs: list[Any] = [reference(0), reference(0), reference(0.0)]
        number, part, gap = outputs
        columns, weights = [np.zeros(0, dtype=int)], []
        for point in points.tolist():
            self._locator.FindClosestPoint(point, place, cell, number, part, gap)
            columns.append(corners[starts[int(number)] : starts[int(number) + 1]])
            own = [0.0] * len(columns[-1])
            cell.EvaluatePosition(place, unused, part, within, gap, own)
            weights += own
        rows = weights, np.concatenate(columns), np.cumsum([*map(len, columns)])
        return sparse.csr_array(rows, shape=(len(points), self._grid.GetNumberOfPoints()))
