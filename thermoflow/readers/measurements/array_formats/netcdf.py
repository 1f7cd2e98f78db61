"""netCDF files, whose library applies `_FillValue`, `scale_factor` and `add_offset`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.readers.measurements.array_formats.variables import (
    NamedArray,
    Variables,
    from_variables,
)
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.libraries import reading_as
from thermoflow.readers.measurements.options import ReadOptions


def read_netcdf(path: Path, options: ReadOptions) -> list[FileValues]:
    import netCDF4  # It is slow to load.

    with reading_as("netCDF", path), netCDF4.Dataset(path) as file:
        return [from_variables(_variables(file, ""), path, "netCDF", options)]


def _variables(group: Any, prefix: str) -> Variables:
    found = {
        prefix + name: NamedArray(
            variable.shape,
            partial(_filled, variable),
            str(getattr(variable, "units", getattr(variable, "unit", ""))),
            variable.dimensions,
        )
        for name, variable in group.variables.items()
        if np.dtype(variable.dtype).kind in "biuf"
    }
    for name, inner in group.groups.items():
        found |= _variables(inner, f"{prefix}{name}/")
    return found


def _filled(variable: Any) -> Array:
    return np.ma.filled(np.ma.asarray(variable[...], float), np.nan)
