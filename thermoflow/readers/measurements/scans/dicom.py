"""A phase-contrast scan in DICOM files, classic or enhanced.

Scanners put the patient's name into those of files and folders, so messages name neither.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.libraries import optional_library, reading_as
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.scans.dicom_images import DicomImage, images_in
from thermoflow.readers.measurements.scans.masks import DICOM
from thermoflow.readers.measurements.scans.voxels import (
    Scan,
    check_phase_range,
    from_phase,
    stated_venc,
)

_SAME_PLACE = 0.02  # In mm.
Slices = list[list[DicomImage]]
"""The frames of each slice of one component."""


def read_dicom(files: Sequence[Path], options: ReadOptions) -> list[FileValues]:
    path = options.source
    groups = _by_component(_read_images(files, path), len(options.components or ()), path)
    first = groups[0][0]
    normal = np.cross(*first.steps) / np.linalg.norm(np.cross(*first.steps))
    stacks = [_sorted(images, first, normal, path) for images in groups]
    corners = np.array([frames[0].corner for frames in stacks[0]])
    for stack in stacks[1:]:
        same_counts = (len(stack), len(stack[0])) == (len(corners), len(stacks[0][0]))
        if not same_counts or np.abs([s[0].corner for s in stack] - corners).max() > _SAME_PLACE:
            raise InputError(
                f"{path}: its components differ in their slices or frames; give one whole scan"
            )
    across = _slice_step(corners, normal * (first.thickness or 1.0), path)
    venc = stated_venc(options, len(groups))
    if venc is None and all(images[0].venc for images in groups):
        venc = np.array([images[0].venc for images in groups])
    if options.phase_range is not None:
        extremes = [(image.pixels.min(), image.pixels.max()) for group in groups for image in group]
        check_phase_range((np.min(extremes), np.max(extremes)), options.phase_range, path)
    converted = [
        _velocities(stack, None if venc is None else venc[number], path, options)
        for number, stack in enumerate(stacks)
    ]
    scan = Scan(
        kind=f"{DICOM} ({first.vendor})" if first.vendor else DICOM,
        components=[velocities for velocities, _ in converted],
        corner=corners[0],
        steps=np.array([*first.steps, across]),
        edges=np.array([*first.steps, normal * first.thickness if first.thickness else across]),
        times=_times(stacks[0]),
        length_unit="mm",
        velocity_unit=converted[0][1],
        time_unit="ms",
        directions=_directions(groups, normal, path, options),
        venc=venc,
    )
    return [scan.file_values(path, options)]


def _read_images(files: Sequence[Path], path: Path) -> list[DicomImage]:
    pydicom = optional_library("pydicom", path)
    images: list[DicomImage] = []
    for number, file in enumerate(files, 1):
        name = f"{path}: file {number} of {len(files)}, in the order of their names"
        with reading_as(DICOM, name):
            dataset = pydicom.dcmread(file, force=True)
            if "TransferSyntaxUID" not in dataset.file_meta:
                dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
            syntax = dataset.file_meta.TransferSyntaxUID
            if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
                raise InputError(
                    f"{name}: its pixels are compressed; export the scan without compression, or "
                    "`pip install python-gdcm`"
                )
            images += [image for image in images_in(dataset) if image.is_phase is not False]
    return images


def _by_component(images: list[DicomImage], count: int, path: Path) -> list[list[DicomImage]]:
    """The images of velocity, for each direction in the order of their series.

    If the tags show fewer directions than the case has components, each series is one.
    """
    if len({tuple(image.direction) for image in images if image.direction is not None}) < count:
        images = [replace(image, direction=None) for image in images]
    groups = defaultdict(list)
    for image in sorted(images, key=lambda image: image.series):
        way = image.series if image.direction is None else tuple(image.direction.round(3) + 0.0)
        groups[way].append(image)
    found = [kept for group in groups.values() if (kept := _without_magnitudes(group))]
    if not found:
        raise InputError(f"{path}: it holds no images of phase or velocity; give those series too")
    if len(found) > 3:
        raise InputError(
            f"{path}: it holds {len(found)} series of phases; list only the folders of one scan"
        )
    return found


def _without_magnitudes(images: list[DicomImage]) -> list[DicomImage]:
    """Where the tags do not mark phases, these show themselves by their negative values."""
    if marked := [image for image in images if image.is_phase]:
        return marked
    signed = [image for image in images if image.pixels.min() < 0]
    places = {(*image.corner.round(1), image.time) for image in images}
    if len(places) == len(signed):
        return signed
    return images if signed or images[0].direction is not None else []


def _sorted(images: list[DicomImage], first: DicomImage, normal: Array, path: Path) -> Slices:
    """By their position along the normal, and then by their time."""
    slices: Slices = []
    for image in sorted(images, key=lambda image: image.corner @ normal):
        if (
            image.pixels.shape != first.pixels.shape
            or np.abs(image.steps - first.steps).max() > 1e-3
        ):
            raise InputError(
                f"{path}: its images differ in size or orientation; list only the folders of "
                "one scan"
            )
        if not slices or (image.corner - slices[-1][0].corner) @ normal > _SAME_PLACE:
            slices.append([])
        slices[-1].append(image)
    for frames in slices:
        frames.sort(key=lambda image: (image.time or 0.0, image.order))
        times = [image.time for image in frames if image.time is not None]
        if len(set(times)) < len(times) or len({image.series for image in frames}) not in (
            1,
            len(frames),
        ):
            raise InputError(
                f"{path}: two images have the same direction, place and time; list only the "
                "folders of one scan, or give `components` if the tags name one direction for all"
            )
    if len(counts := {len(frames) for frames in slices}) > 1:
        raise InputError(
            f"{path}: some slices have {max(counts)} frames and some {min(counts)}; copy the files "
            "that are missing"
        )
    return slices


def _slice_step(corners: Array, if_single: Array, path: Path) -> Array:
    if len(corners) == 1:
        return if_single
    step = (corners[-1] - corners[0]) / (len(corners) - 1)
    if np.abs(np.diff(corners, axis=0) - step).max() > 0.02 * np.linalg.norm(step):
        raise InputError(
            f"{path}: its slices are not evenly spaced; copy the files that are missing"
        )
    return step


def _times(slices: Slices) -> Array | None:
    """The mean over the slices, whose times differ a little."""
    times = np.array([[image.time for image in frames] for frames in slices], float)
    return None if np.isnan(times).any() or times.shape[1] == 1 else times.mean(axis=0)


def _velocities(
    slices: Slices, venc: float | None, path: Path, options: ReadOptions
) -> tuple[NDArray[Any], str]:
    """One component over (column, row, slice, frame), and its unit. The case overrules the tags."""
    pixels = np.array([[image.pixels for image in frames] for frames in slices])
    pixels, first = pixels.transpose(2, 3, 0, 1), slices[0][0]
    if options.phase_range is None and (options.velocity_unit or first.unit):
        return pixels, first.unit
    if (ends := options.phase_range or first.phase_ends) is None:
        raise InputError(
            f"{path}: its tags do not give the unit of its values, which run from "
            f"{pixels.min():.5g} to {pixels.max():.5g}; set `velocity_unit`, or `venc` and "
            "`phase_range`"
        )
    if venc is None:
        raise InputError(f"{path}: its tags do not give the velocity encoding; set `venc` in m/s")
    return from_phase(pixels, ends, venc), "m/s"


def _directions(
    groups: list[list[DicomImage]], normal: Array, path: Path, options: ReadOptions
) -> Array:
    """Those of the tags. A single component that has none is that through the slice."""
    if not options.vector and len(groups) > 1:
        raise InputError(f"{path}: it holds vectors; measure a field that is one, such as velocity")
    known = [images[0].direction for images in groups if images[0].direction is not None]
    if len(known) == len(groups):
        return np.array(known)
    if len(groups) == 1:
        return normal[None]
    if options.components is None:
        raise InputError(
            f"{path}: its tags do not give the directions of its {len(groups)} series of phases; "
            'give them in the order of the series, as in `components = ["x", "y", "z"]` for left, '
            "posterior and superior"
        )
    return np.eye(3)[: len(groups)]
