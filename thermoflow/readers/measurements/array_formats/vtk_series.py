"""Values at the points or in the cells of VTK's files, and the lists that make them a series.

VTK is slow to load, so each of its modules is imported where it is needed.
"""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.array_formats.variables import (
    NamedArray,
    Variables,
    from_variables,
)
from thermoflow.readers.measurements.cells import split_heading, whole_text
from thermoflow.readers.measurements.file_values import FileValues, stated_units
from thermoflow.readers.measurements.formats import VTK_LISTS
from thermoflow.readers.measurements.libraries import reading_as
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import COMPONENTS, find_roles

_POINTS = "vtk points"


def read_vtk_values(path: Path, options: ReadOptions) -> list[FileValues]:
    listed = listed_files(path) if path.suffix.lower() in VTK_LISTS else [(path, None)]
    return [_file_values(file, time, options) for file, time in listed]


def without_padding(found: FileValues) -> FileValues:
    """The same without the zeros with which VTK fills a plane's positions and vectors."""
    if found.sites[:, 2:].any():
        return found
    found = replace(found, sites=found.sites[:, :2])
    if (
        found.directions is None
        or len(found.directions) < 3
        or np.nan_to_num(found.values)[:, 2].any()
    ):
        return found
    deviations = None if found.deviations is None else found.deviations[:, :2]
    return replace(
        found, values=found.values[:, :2], directions=found.directions[:2], deviations=deviations
    )


def listed_files(path: Path) -> list[tuple[Path, float | None]]:
    """The files of a `.pvd` or a `.series`, each with its time."""
    with reading_as("a list of VTK files", path):
        if path.suffix.lower() == ".pvd":
            entries = ElementTree.parse(path).iter("DataSet")
            named = [(entry.attrib["file"], entry.get("timestep")) for entry in entries]
        else:
            entries = json.loads(path.read_bytes())["files"]
            named = [(entry["name"], entry.get("time")) for entry in entries]
        files = [
            (path.parent / name.replace("\\", "/"), None if time in (None, "") else float(time))
            for name, time in named
        ]
    if not files:
        raise InputError(f"{path}: it lists no files; export the series again")
    for file, _ in files:
        if not file.is_file():
            raise InputError(f"{path}: it lists {file}, which is missing; copy that with it")
    return files


def _file_values(path: Path, time: float | None, options: ReadOptions) -> FileValues:
    with reading_as("VTK", path):
        data, title = _dataset(path)
        at_points, in_cells = _arrays(data.GetPointData()), _arrays(data.GetCellData())
        is_cellwise = _merit(in_cells, options) > _merit(at_points, options)
        sites = _cell_centres(data) if is_cellwise else _points(data)
    variables = in_cells if is_cellwise else at_points
    if not options.vector:
        variables = {name: array for name, array in variables.items() if len(array.shape) == 1}
    names = {"position": _POINTS, **_only_vector(variables, options), **options.names}
    variables = {**variables, _POINTS: NamedArray.holding(sites)}
    found = from_variables(variables, path, "VTK", replace(options, names=names))
    if time is None:
        stamps = _arrays(data.GetFieldData())
        stamp = stamps.get("TimeValue") or stamps.get("TIME")
        time = stamp.read().flat[0] if stamp else None
    if time is not None:
        found = replace(found, times=np.array([time]), frame_numbers=0 * found.frame_numbers)
    if unit := re.search(r"PIVlab \[((\w+)/\w+)\]", title):
        found = replace(found, units=stated_units(unit[2], unit[1]))
    if data.IsA("vtkImageData"):
        steps = _steps(data)
        found = replace(found, spacing=steps, window=steps if is_cellwise else None)
    return found


def _dataset(path: Path) -> tuple[Any, str]:
    """What a file holds, with its blocks joined, and its title."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    is_legacy = path.suffix.lower() == ".vtk"
    reader: Any = vtkDataSetReader() if is_legacy else vtkXMLGenericDataObjectReader()
    if is_legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        reader.ReadAllFieldsOn()
        with path.open("rb") as file:
            if file.read(2) != b"# ":  # An editor has saved it in an encoding that VTK refuses.
                reader.ReadFromInputStringOn()
                reader.SetInputString(whole_text(path))
    reader.SetFileName(str(path))
    # VTK raises nothing. It prints its complaints, and returns what it has read so far.
    usual, complaints = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(complaints)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_INFO)
        vtkOutputWindow.SetInstance(usual)
    if re.search("(?i)error", complaints.GetOutput()):
        raise ValueError(complaints.GetOutput())
    data = reader.GetOutputDataObject(0)
    if data.IsA("vtkCompositeDataSet"):
        joiner, blocks = vtkAppendFilter(), data.NewIterator()
        while not blocks.IsDoneWithTraversal():
            joiner.AddInputData(blocks.GetCurrentDataObject())
            blocks.GoToNextItem()
        joiner.Update()
        data = joiner.GetOutput()
    return data, (reader.GetHeader() or "") if is_legacy else ""


def _arrays(attributes: Any) -> Variables:
    arrays = (attributes.GetArray(index) for index in range(attributes.GetNumberOfArrays()))
    return {
        array.GetName(): NamedArray.holding(_as_numpy(array))
        for array in arrays
        if array is not None and array.GetName() not in (None, "vtkGhostType")
    }


def _merit(variables: Variables, options: ReadOptions) -> tuple[bool, bool, bool]:
    """How likely these arrays are to be the measured ones, of the points' and the cells'."""
    names = [split_heading(name)[0] for name in variables]
    is_named = any(name in (*variables, *names) for name in options.names.values())
    has_vectors = bool(_vectors(variables)) or "u" in find_roles(names, {}, options.source)
    return is_named, has_vectors and options.vector, bool(variables)


def _vectors(variables: Variables) -> list[str]:
    return [name for name, array in variables.items() if array.shape[1:] in ((2,), (3,))]


def _only_vector(variables: Variables, options: ReadOptions) -> dict[str, str]:
    """The velocity is the file's only vector, unless its components are there by name."""
    vectors = _vectors(variables)
    scalars = [split_heading(name)[0] for name in variables if name not in vectors]
    given = [role for role, name in options.names.items() if name]
    if any(role in COMPONENTS for role in (*given, *find_roles(scalars, {}, options.source))):
        return {}
    named_u = [name for name in vectors if split_heading(name)[0].lower() == "u"]
    chosen = named_u or vectors
    return {"velocity": chosen[0]} if len(chosen) == 1 else {}


def _as_numpy(array: Any) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return np.array(vtk_to_numpy(array), float)


def _points(data: Any) -> Array:
    return _as_numpy(data.GetPoints().GetData())


def _cell_centres(data: Any) -> Array:
    from vtkmodules.vtkFiltersCore import vtkCellCenters

    centres = vtkCellCenters()
    centres.SetInputData(data)
    centres.Update()
    return _points(centres.GetOutput())


def _steps(image: Any) -> Array:
    """The edges of an image's cells, with zeros along an axis that has only one point."""
    matrix = image.GetDirectionMatrix()
    directions = np.array([[matrix.GetElement(row, axis) for row in range(3)] for axis in range(3)])
    lengths = np.multiply(image.GetSpacing(), np.greater(image.GetDimensions(), 1))
    return directions * lengths[:, None]
