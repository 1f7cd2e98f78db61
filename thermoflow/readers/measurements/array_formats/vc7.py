"""DaVis's binary vectors, through LaVision's own library, which applies their scales and signs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues, stated_units
from thermoflow.readers.measurements.libraries import optional_library, reading_as
from thermoflow.readers.measurements.options import ReadOptions


def read_vc7(path: Path, options: ReadOptions) -> list[FileValues]:
    lvpyio = optional_library("lvpyio", path)
    if not options.vector:
        raise InputError(f"{path}: it holds vectors; measure a field that is one, such as velocity")
    with reading_as("DaVis's vectors", path):
        return [_frame_values(frame, path) for frame in lvpyio.read_buffer(str(path))]


def _frame_values(frame: Any, path: Path) -> FileValues:
    planes: Any = np.ma.stack([frame.as_masked_array(plane) for plane in range(len(frame))])
    components = [planes[name].astype(float).filled(np.nan) for name in planes.dtype.names]
    values = np.stack(components, axis=-1).reshape(1, planes.size, -1)
    axes = "xyz" if len(frame) > 1 else "xy"
    indices = dict(zip("zyx", np.indices(planes.shape, float), strict=True))
    sites = np.column_stack([_positions(frame, axis, indices[axis].ravel()) for axis in axes])
    return replace(
        FileValues.from_frames(path, "DaVis vc7", sites, None, values),
        directions=np.eye(3)[: len(components)],
        units=stated_units(frame.scales.x.unit, frame.scales.i.unit),
    )


def _positions(frame: Any, axis: str, indices: Array) -> Array:
    scale = getattr(frame.scales, axis)
    return scale.offset + (indices + 0.5) * getattr(frame.grid, axis) * scale.slope
