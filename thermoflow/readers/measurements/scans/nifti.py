"""Scans in NIfTI files, whose axes point right, anterior and superior.

The files say nothing of the velocity's unit or of its components' directions, so the case must.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.libraries import optional_library, reading_as
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.scans.voxels import (
    Scan,
    check_phase_range,
    from_phase,
    stated_venc,
)


def read_nifti(files: Sequence[Path], options: ReadOptions) -> list[FileValues]:
    path = files[0]
    nibabel = optional_library("nibabel", path)
    if options.vector and options.components is None:
        raise InputError(
            f"{path}: NIfTI does not store the directions of the components; give them in their "
            'order, as in `components = ["x", "y", "z"]` for right, anterior and superior'
        )
    count = len(options.components or "x") if options.vector else 1
    images, arrays = {}, {}
    for file in files:
        with reading_as("NIfTI", file):
            images[file] = nibabel.load(file)
            arrays[file] = images[file].get_fdata(caching="unchanged", dtype=np.float32)
            length_unit, time_unit = images[path].header.get_xyzt_units()
        same_place = np.allclose(images[file].affine, images[path].affine, rtol=1e-4, atol=1e-6)
        if arrays[file].shape != arrays[path].shape or not same_place:
            raise InputError(
                f"{file}: its voxels are not those of {path.name}; give one scan's files"
            )
    components = _components(arrays, count)
    venc = stated_venc(options, count)
    velocity_unit = ""
    if options.vector or options.phase_range:
        components, velocity_unit = _as_velocities(components, venc, path, options)
    notes = []
    if length_unit == "unknown" and options.length_unit is None:
        notes.append(f'{path}: it names no unit of length; set `length_unit = "mm"` to confirm mm')
    affine = images[path].affine
    scan = Scan(
        kind="NIfTI",
        components=components,
        corner=affine[:3, 3],
        steps=affine[:3, :3].T,
        edges=affine[:3, :3].T,
        times=_times(images[path].header, components[0].shape[3], len(files) > count, options),
        length_unit="mm" if length_unit == "unknown" else length_unit,
        velocity_unit=velocity_unit,
        time_unit="" if time_unit == "unknown" else time_unit,
        directions=np.eye(3)[:count],
        notes=notes,
    )
    return [scan.file_values(path, options)]


def _components(arrays: dict[Path, NDArray[Any]], count: int) -> list[NDArray[Any]]:
    """An array over (i, j, k, frame) for each component, from files of components or of vectors."""
    path, first = next(iter(arrays.items()))
    padded = {
        file: array.reshape(*(*array.shape, 1, 1, 1)[:4], -1) for file, array in arrays.items()
    }
    frames, stored = padded[path].shape[3:]
    by_name = defaultdict(list)  # The frames of one component differ only by their numbers.
    for file, array in padded.items():
        by_name[re.sub(r"\d+", "", str(file))].append(array[..., 0])
    if stored == 1 and len(arrays) == count and len(by_name) in (1, count):
        return [array[..., 0] for array in padded.values()]
    if stored == 1 and len(by_name) == count and len({*map(len, by_name.values())}) == 1:
        return [np.concatenate(series, axis=3) for series in by_name.values()]
    if stored == 1 and frames == count:
        padded, stored = {file: array.swapaxes(3, 4) for file, array in padded.items()}, count
    if stored != count:
        raise InputError(
            f"{path}: {len(arrays)} file(s) of the shape {first.shape} do not make {count} "
            "component(s); give a file for each of `components` and no magnitude, or files that "
            "hold all components"
        )
    return list(np.moveaxis(np.concatenate(list(padded.values()), axis=3), 4, 0))


def _as_velocities(
    components: list[NDArray[Any]], venc: Array | None, path: Path, options: ReadOptions
) -> tuple[list[NDArray[Any]], str]:
    low, high = min(map(np.nanmin, components)), max(map(np.nanmax, components))
    if options.phase_range is not None and venc is not None:
        check_phase_range((low, high), options.phase_range, path)
        pairs = zip(components, venc, strict=True)
        return [from_phase(images, options.phase_range, top) for images, top in pairs], "m/s"
    if options.velocity_unit is None:
        raise InputError(
            f"{path}: NIfTI does not store the unit of its values, which run from {low:.5g} to "
            f'{high:.5g}; set `velocity_unit`, such as "cm/s", or for phases both `venc` and '
            "`phase_range`"
        )
    return components, ""


def _times(header: Any, count: int, in_files: bool, options: ReadOptions) -> Array | None:
    """Those of the header, if it has a unit for them and its file holds all frames."""
    has_unit = header.get_xyzt_units()[1] != "unknown" or options.time_unit is not None
    interval = float(header["pixdim"][4])
    if count == 1 or in_files or not has_unit or interval <= 0:
        return None
    # The header has single precision, in which 0.04 would be 0.039999999.
    start, interval = (float(f"{number:.7g}") for number in (header["toffset"], interval))
    return start + interval * np.arange(count, dtype=float)
