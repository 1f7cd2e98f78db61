"""Masks in NIfTI files, which choose among the voxels of a scan."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.file_values import Selection
from thermoflow.readers.measurements.libraries import optional_library, reading_as
from thermoflow.readers.measurements.units import LENGTHS, spelled

DICOM = "DICOM"
"""How the `kind` of a DICOM scan begins. Its x and y are opposite to those of NIfTI."""


@dataclass(frozen=True)
class ScanSpace:
    """The axes and the unit of length of a scan."""

    kind: str
    own_unit: str
    stated_unit: str | None
    """The case's, which overrules the scan's own."""

    @property
    def metres(self) -> float:
        return LENGTHS.get(spelled(self.stated_unit or self.own_unit), 1.0)

    def inside(self, mask: Path, sites: Array) -> Selection:
        """Which sites, in metres, lie in voxels of the mask that are not zero."""
        nibabel = optional_library("nibabel", mask)
        with reading_as("NIfTI", mask):
            image = nibabel.load(mask)
            marks = np.nan_to_num(np.asanyarray(image.dataobj)) != 0
            unit = spelled(image.header.get_xyzt_units()[0])
            to_indices = np.linalg.inv(image.affine)
        marks = marks.reshape(*(*marks.shape, 1, 1)[:3], -1).any(axis=3)
        is_like_the_scans = unit not in LENGTHS or unit == spelled(self.own_unit)
        points = np.pad(sites, ((0, 0), (0, 3 - sites.shape[1])))
        points /= self.metres if is_like_the_scans else LENGTHS[unit]
        if self.kind.startswith(DICOM):
            points *= (-1, -1, 1)
        indices = np.rint(points @ to_indices[:3, :3].T + to_indices[:3, 3]).astype(np.intp)
        chosen = ((indices >= 0) & (indices < marks.shape)).all(axis=1)
        chosen[chosen] = marks[tuple(indices[chosen].T)]
        if not chosen.any():
            raise InputError(
                f"{mask}: it marks none of the scan's voxels; save it with the scan's own position "
                "and orientation"
            )
        return chosen
