"""Velocities on a grid of voxels, and their encoding as phases."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import FileValues, stated_units
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.scans.masks import ScanSpace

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
            space = ScanSpace(self.kind, self.length_unit, options.length_unit)
            masks = filter(None, (options.mask, options.still_tissue))
            used = np.any([space.inside(mask, sites * space.metres) for mask in masks], axis=0)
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
