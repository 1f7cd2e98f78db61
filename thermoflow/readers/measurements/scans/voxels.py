"""Velocities on a grid of voxels, and the masks that choose among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues, Selection, stated_units
from thermoflow.readers.measurements.libraries import optional_library, reading_as
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.units import LENGTHS, spelled

DICOM = "DICOM"
"""How the `kind` of a DICOM scan begins. Its x and y are opposite to those of NIfTI."""
_FASTEST_ENCODING = 20.0  # In m/s. Scanners show cm/s, which users may copy.


@dataclass(frozen=True, eq=False)
class Scan:
    """The images of a scan, in the units of its files."""

    kind: str
    components: Sequence[NDArray[Any]]
    """An array over (i, j, k, frame) for each."""
    corner: Array
    """The centre of the first voxel."""
    steps: Array
    """(3, 3): from a voxel to its neighbours along i, j and k."""
    edges: Array
    """(3, 3): the voxel's own."""
    times: Array | None
    length_unit: str
    velocity_unit: str
    time_unit: str
    directions: Array
    venc: Array | None = None
    """In m/s."""
    notes: list[str] = field(default_factory=list)

    def file_values(self, path: Path, options: ReadOptions) -> FileValues:
        """Only the voxels that the case's masks have a use for, as a whole scan may be large."""
        shape = self.components[0].shape[:3]
        sites = self.corner + np.indices(shape).reshape(3, -1).T @ self.steps
        used = np.ones(len(sites), bool)
        if options.mask is not None:
            metres = metres_in(options.length_unit or self.length_unit)
            masks = filter(None, (options.mask, options.still_tissue))
            used = np.any([inside(mask, sites * metres, self.kind, metres) for mask in masks], 0)
        voxels = used.reshape(shape)
        values = np.stack([images[voxels].T for images in self.components], axis=-1, dtype=float)
        values[~np.isfinite(values)] = np.nan
        return replace(
            FileValues.from_frames(path, self.kind, sites[used], self.times, values),
            directions=self.directions if options.vector else None,
            window=self.edges,
            spacing=self.steps * (np.array(shape) > 1)[:, None],
            venc=self.venc,
            units=stated_units(self.length_unit, self.velocity_unit, self.time_unit),
            notes=self.notes,
        )


def metres_in(unit: str) -> float:
    return LENGTHS.get(spelled(unit), 1.0)


def inside(mask: Path, sites: Array, kind: str, metres: float) -> Selection:
    """Which sites, in metres, lie in voxels of a NIfTI file that are not zero.

    A file that names no unit has the scan's, which is so many `metres`.
    """
    nibabel = optional_library("nibabel", mask)
    with reading_as("NIfTI", mask):
        image = nibabel.load(mask)
        marks = np.nan_to_num(np.asanyarray(image.dataobj)) != 0
        unit = LENGTHS.get(spelled(image.header.get_xyzt_units()[0]), metres)
        to_indices = np.linalg.inv(image.affine)
    marks = marks.reshape(*(*marks.shape, 1, 1)[:3], -1).any(axis=3)
    points = np.pad(sites, ((0, 0), (0, 3 - sites.shape[1]))) / unit
    if kind.startswith(DICOM):
        points *= (-1, -1, 1)
    indices = np.rint(points @ to_indices[:3, :3].T + to_indices[:3, 3]).astype(np.intp)
    chosen = ((indices >= 0) & (indices < marks.shape)).all(axis=1)
    chosen[chosen] = marks[tuple(indices[chosen].T)]
    if not chosen.any():
        raise InputError(
            f"{mask}: it marks none of the scan's voxels; save it with the scan's own position and "
            "orientation"
        )
    return chosen


def stated_venc(options: ReadOptions, count: int) -> Array | None:
    """The case's `venc` for each of so many components."""
    if options.venc is None:
        return None
    if len(options.venc) not in (1, count):
        raise InputError(
            f"{options.source}: it has {count} components, but `venc` lists {len(options.venc)}; "
            "give one for all, or one for each"
        )
    if max(options.venc) > _FASTEST_ENCODING and options.velocity_unit != "case":
        raise InputError(
            f"{options.source}: a `venc` of {max(options.venc):g} m/s is beyond any scanner; give "
            f"it in m/s, such as {max(options.venc) / 100:g}"
        )
    return np.broadcast_to(options.venc, count).astype(float)


def from_phase(images: NDArray[Any], ends: Sequence[float], venc: float) -> NDArray[Any]:
    """The velocities in images whose two `ends` stand for -venc and +venc."""
    low, high = ends
    return (images - (low + high) / 2) * float(2 * venc / (high - low))


def check_phase_range(extremes: tuple[float, float], ends: Sequence[float], path: Path) -> None:
    """Refuse `ends` that a scan's least and greatest values exceed, or fill hardly any of."""
    low, high = extremes
    margin = 0.005 * abs(ends[1] - ends[0])
    if low < min(ends) - margin or high > max(ends) + margin or not 0 < margin < high - low:
        raise InputError(
            f"{path}: its values run from {low:.5g} to {high:.5g}, which `phase_range` does not "
            "fit; give the two that stand for -venc and +venc"
        )
