"""Meshes and surfaces in VTK's formats, whole or in pieces, as VTK reads them."""

import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkCellTypeUtilities, vtkCompositeDataSet
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkTriangleFilter
from vtkmodules.vtkIOLegacy import vtkGenericDataObjectReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from thermoflow.geometry.arrays import Indices
from thermoflow.geometry.files.faults import FileFault, damaged, unread, unsupported
from thermoflow.geometry.files.tag_arrays import name_by_tags
from thermoflow.geometry.files.text_files import file_bytes, file_text, in_utf8, suffix_of
from thermoflow.geometry.importing import contents as kinds
from thermoflow.geometry.importing.contents import CellKind, MeshContents, rows_by_value
from thermoflow.geometry.meshing.mesher import silence

# VTK's numbers for the types of cell, of any order.
_KINDS = {
    number: kind
    for kind, numbers in {
        kinds.POINT: (1, 2),
        kinds.LINE: (3, 21, 35, 68, 75),
        kinds.TRIANGLE: (5, 22, 34, 69, 76),
        kinds.QUADRILATERAL: (8, 9, 23, 28, 30, 70, 77),
        kinds.TETRAHEDRON: (10, 24, 71, 78),
        kinds.HEXAHEDRON: (11, 12, 25, 29, 33, 72, 79),
        kinds.PRISM: (13, 26, 31, 32, 73, 80),
        kinds.PYRAMID: (14, 27, 37),
    }.items()
    for number in numbers
}
_EMPTY, _CHAIN, _POLYGON = 0, 4, 7
# Pixels and voxels list their corners row by row.
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}


def read_vtk(path: Path, tag_array: str | None = None, of_facets: bool = False) -> MeshContents:
    """Each block of a file that has several gives its name to its cells.

    A surface is cut into triangles, unless it is made `of_facets` of a mesh, or is such a block.
    """
    data, complaints = _read(path)
    contents = MeshContents(np.zeros((0, 3)), notes=[f"VTK warns: {text}" for text in complaints])
    for names, leaf in _leaves(data, []):
        piece = _piece(
            _as_triangles(leaf, of_facets or bool(names)),
            tag_array,
            tagged=not names or bool(tag_array),
        )
        for block in piece.blocks:
            block.sets |= dict.fromkeys(names, np.arange(len(block.corners)))
        contents.extend(piece)
    if not contents.blocks:
        raise FileFault("it has no cells; export the cells too")
    return contents


def _read(path: Path) -> tuple[Any, list[str]]:
    """What the file holds, and the reader's warnings."""
    is_legacy = suffix_of(path) == ".vtk"
    reader: Any = vtkGenericDataObjectReader() if is_legacy else vtkXMLGenericDataObjectReader()
    if suffix_of(path).startswith((".pvt", ".vtm")):
        _refuse_missing_pieces(path)
    if is_legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    try:
        with in_utf8(path) as legible, silence():
            reader.SetFileName(str(legible))
            reader.Update()
    finally:
        vtkOutputWindow.SetInstance(usual)
    reports = re.findall(r"(?m)^(ERROR|.*Warning): In .*\n(?:vtk.*?\): )?(.*)", window.GetOutput())
    reports = [(level, text.replace(str(legible), path.name)) for level, text in reports]
    # The older format's reader only warns when the file ends before its numbers do.
    errors = [text for level, text in reports if level == "ERROR" or text.startswith("Error")]
    if errors or not (data := reader.GetOutputDataObject(0)):
        reason = errors[0] if errors else "it finds no data"
        if "Error reading" in reason or not (is_legacy or b"</VTKFile>" in file_bytes(path)):
            raise damaged(f"VTK says: {reason}")
        raise unread("VTK", "one of its own files", reason)
    return data, [text for _, text in reports]


def _refuse_missing_pieces(path: Path) -> None:
    for name in re.findall(r'\b(?:Source|file)="([^"]+)"', file_text(path)):
        if not (path.parent / html.unescape(name)).is_file():
            raise FileFault(f"its piece {name} is missing; copy that with it")


def _leaves(data: Any, names: list[str]) -> Iterator[tuple[list[str], Any]]:
    if data is None:
        return
    if data.IsA("vtkMultiBlockDataSet"):
        for index in range(data.GetNumberOfBlocks()):
            name = data.GetMetaData(index).Get(vtkCompositeDataSet.NAME())
            yield from _leaves(data.GetBlock(index), [name] if name else names)
    elif data.IsA("vtkPartitionedDataSet"):
        for index in range(data.GetNumberOfPartitions()):
            yield from _leaves(data.GetPartition(index), names)
    elif not data.IsA("vtkDataSet"):
        raise unsupported("a VTK file", f"a {data.GetClassName()}")
    elif data.GetNumberOfCells():
        yield names, data


def _piece(data: Any, tag_array: str | None, tagged: bool) -> MeshContents:
    grid = _unstructured(data)
    contents = MeshContents(vtk_to_numpy(grid.GetPoints().GetData()))
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    starts = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    sizes, sources = np.diff(starts), list[Indices]()
    for number, rows in rows_by_value(vtk_to_numpy(grid.GetCellTypes())).items():
        if number == _CHAIN:
            links = np.concatenate([np.arange(starts[row], starts[row + 1] - 1) for row in rows])
            contents.add(kinds.LINE, nodes[links[:, None] + [0, 1]])
            sources.append(np.repeat(rows, sizes[rows] - 1))
        elif number != _EMPTY:
            for size, some in rows_by_value(sizes[rows]).items():
                kind = _kind(number, size)
                order = _ORDERS.get(number, range(kind.corners))
                contents.add(kind, nodes[starts[rows[some], None] + order])
                sources.append(rows[some])
    contents.check()
    if tagged:
        arrays = {
            name: [values[rows] for rows in sources] for name, values in _arrays(grid.GetCellData())
        }
        pairs = ((name, values.ravel()) for name, values in _arrays(data.GetFieldData()))
        names = {tuple(pair.tolist()): [name] for name, pair in pairs if len(pair) == 2}
        name_by_tags(contents, arrays, tag_array, names)
    return contents


def _as_triangles(data: Any, keeps_polygons: bool) -> Any:
    if not data.IsA("vtkPolyData") or (keeps_polygons and not data.GetNumberOfStrips()):
        return data
    cutter = vtkTriangleFilter()
    cutter.SetInputData(data)
    cutter.Update()
    return cutter.GetOutput()


def _unstructured(data: Any) -> Any:
    if data.IsA("vtkUnstructuredGrid"):
        return data
    joiner = vtkAppendFilter()
    joiner.SetOutputPointsPrecision(joiner.DOUBLE_PRECISION)
    joiner.SetInputData(data)
    joiner.Update()
    return joiner.GetOutput()


def _kind(number: int, size: int) -> CellKind:
    if (kind := kinds.flat_kind(size) if number == _POLYGON else _KINDS.get(number)) is None:
        name = vtkCellTypeUtilities.GetClassNameFromTypeId(number).removeprefix("vtk")
        cure = "apply ParaView's filter Tetrahedralize, and save that"
        raise unsupported("a VTK mesh", f"cells of type '{name}'", cure)
    if size < kind.corners:
        raise damaged(f"some {kind.plural} have only {size} points")
    return kind


def _arrays(data: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays of numbers, without those of text."""
    for index in range(data.GetNumberOfArrays()):
        if (array := data.GetArray(index)) is not None and array.GetName():
            yield array.GetName(), vtk_to_numpy(array)
