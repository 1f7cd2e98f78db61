"""MATLAB's files of any version, and among them PIVlab's export.

A structure is a group, and a cell array of equal matrices is a series of frames.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from thermoflow.readers.measurements.array_formats.variables import (
    NamedArray,
    Variables,
    as_frames,
    from_variables,
)
from thermoflow.readers.measurements.file_values import FileValues, stated_units
from thermoflow.readers.measurements.libraries import reading_as
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.text_formats.pivlab import MEASURED_TYPES

_ORDER = "yxzt"  # That of `meshgrid`.


def read_mat(path: Path, options: ReadOptions) -> list[FileValues]:
    import h5py  # These are slow to load.
    from scipy.io import loadmat

    with reading_as("a MAT file", path):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                contents = _from_hdf5(file)
        else:
            contents = loadmat(path, simplify_cells=True)
        variables = _variables(contents, "")
    if "u_original" in variables and options.vector:
        return [_from_pivlab(variables, str(contents.get("units", "")), path, options)]
    return [from_variables(variables, path, "MAT", options, _ORDER)]


def _from_hdf5(node: Any) -> Any:
    """Version 7.3 as SciPy gives the older ones. HDF5 holds each array with its axes reversed."""
    if hasattr(node, "items"):
        return {name: _from_hdf5(inner) for name, inner in node.items() if name[0] != "#"}
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros(0)
    stored = np.asarray(node[()]).T
    if stored.dtype.kind == "O":
        return [_from_hdf5(node.file[reference]) for reference in stored.ravel(order="F")]
    if node.attrs.get("MATLAB_class", b"") in (b"char", "char"):
        return "".join(map(chr, stored.ravel()))
    return stored.squeeze()


def _variables(contents: dict[str, Any], prefix: str) -> Variables:
    found: Variables = {}
    for name, value in contents.items():
        if isinstance(value, dict):
            found |= _variables(value, f"{prefix}{name}/")
        elif isinstance(value, list) or np.asarray(value).dtype.kind == "O":
            cells = value if isinstance(value, list) else np.ravel(value)
            found |= _series([_variables({name: cell}, prefix) for cell in cells])
        elif np.asarray(value).dtype.kind in "biuf" and np.size(value):
            found[prefix + name] = NamedArray.holding(value)
    return found


def _series(cells: list[Variables]) -> Variables:
    """The variables that all cells have in one shape."""
    if len(cells) == 1:
        return cells[0]
    return {
        name: as_frames([cell[name] for cell in cells], _ORDER)
        for name, first in (cells[0] if cells else {}).items()
        if all(name in cell and cell[name].shape == first.shape for cell in cells)
    }


def _from_pivlab(variables: Variables, units: str, path: Path, options: ReadOptions) -> FileValues:
    """The validated vectors if there are any. `units` is like "[m] respectively [m/s]"."""
    stage = "filtered" if "u_filtered" in variables else "original"
    names = {role: f"{role}_{stage}" for role in "uvw" if f"{role}_{stage}" in variables}
    if types := variables.get(f"typevector_{stage}"):
        is_measured = np.isin(types.read(), MEASURED_TYPES)
        variables = variables | {"valid": NamedArray.holding(is_measured, axes=types.axes)}
    options = replace(options, names={**names, **options.names})
    found = from_variables(variables, path, "PIVlab MAT", options, _ORDER)
    return replace(found, units=stated_units(*re.findall(r"\[([^\]]*)\]", units)[:2]))
