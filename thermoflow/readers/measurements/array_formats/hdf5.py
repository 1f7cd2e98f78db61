"""HDF5 files. The attributes that netCDF gives a meaning have that meaning here too."""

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


def read_hdf5(path: Path, options: ReadOptions) -> list[FileValues]:
    import h5py  # It is slow to load.

    with reading_as("HDF5", path), h5py.File(path, "r") as file:
        return [from_variables(_variables(file, ""), path, "HDF5", options)]


def _variables(group: Any, prefix: str) -> Variables:
    found = {
        prefix + name: NamedArray.holding(group.attrs[name])
        for name in ("t", "time", "Time")
        if np.asarray(group.attrs.get(name, "")).dtype.kind in "iuf"
    }
    for name, member in group.items():
        if hasattr(member, "items"):
            found |= _variables(member, f"{prefix}{name}/")
        elif getattr(member, "shape", None) is None:  # A broken link, a type, or no data.
            continue
        elif member.dtype.kind in "biuf":
            unit = _text(member.attrs.get("units", member.attrs.get("unit", "")))
            read = partial(_numbers, member)
            found[prefix + name] = NamedArray(member.shape, read, unit, _axes(member))
        else:  # A table, as of records.
            for column in member.dtype.names or ():
                if member.dtype[column].kind in "biuf":
                    found[f"{prefix}{name}/{column}"] = NamedArray.holding(member[column])
    return found


def _axes(dataset: Any) -> tuple[str, ...]:
    """An axis is named after the scale that is attached to it."""
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    return tuple(axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in dataset.dims)


def _text(attribute: Any) -> str:
    first = next(iter(np.ravel(attribute)), "")
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _numbers(dataset: Any) -> Array:
    stored, attributes = np.asarray(dataset[()]), dataset.attrs
    numbers = stored.astype(float)
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            numbers[np.isin(stored, np.asarray(attributes[name]).astype(stored.dtype))] = np.nan
    scale, offset = attributes.get("scale_factor", 1.0), attributes.get("add_offset", 0.0)
    return numbers * np.squeeze(scale) + np.squeeze(offset)
